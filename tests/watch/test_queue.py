import random

from kubedc_quota.watch.queue import Priority, WorkQueue

PAYMENT, SINGLE, BULK = Priority


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


def taken(queue):
    return list(iter(lambda: queue.get(0), None))


def names(items):
    return [item.name for item in items]


def test_a_payment_goes_ahead_of_a_single_change_and_that_ahead_of_bulk_work():
    queue = WorkQueue()
    for name, priority in (("bulk", BULK), ("late", BULK), ("single", SINGLE), ("late", PAYMENT), ("late", BULK)):
        queue.add(name, priority)
    assert names(taken(queue)) == ["late", "single", "bulk"]


def test_bulk_work_leaves_workers_for_what_is_more_urgent():
    queue = WorkQueue()
    for priority, workers in ((BULK, 8), (SINGLE, 2), (PAYMENT, 2)):
        for number in range(20):
            queue.add(f"{priority}-{number}", priority)
        assert [item.priority for item in taken(queue)] == [priority] * workers


def test_duplicates_are_merged_and_keep_the_time_of_the_first():
    clock = Clock()
    queue = WorkQueue(clock)
    for clock.now in (1, 2, 3):
        queue.add("acme", SINGLE)
    assert [(item.name, item.since) for item in taken(queue)] == [("acme", 1)]


def test_an_event_during_a_turn_gives_another_turn_afterwards():
    queue = WorkQueue()
    queue.add("acme", SINGLE)
    [item] = taken(queue)
    queue.add("acme", PAYMENT)
    assert taken(queue) == []
    queue.done(item)
    assert names(taken(queue)) == ["acme"]


def test_each_name_backs_off_by_itself_until_it_succeeds():
    clock = Clock()
    queue = WorkQueue(clock)
    queue.add("acme", SINGLE)
    tries = []
    while len(tries) < 9:
        for item in taken(queue):
            tries.append(clock.now)
            queue.done(item, failed=len(tries) < 9)
        clock.now += 0.5
    assert tries == [0, 0.5, 1.5, 3.5, 7.5, 15.5, 31.5, 61.5, 91.5]
    queue.add("acme", SINGLE)
    assert taken(queue)[0].failures == 0


def test_a_new_event_does_not_wait_for_a_back_off_and_a_failing_name_is_no_backlog():
    queue = WorkQueue(Clock())
    queue.add("acme", SINGLE)
    assert queue.backlog == 1
    queue.done(queue.get(0), failed=True)
    queue.add("acme", PAYMENT)
    assert (queue.backlog, names(taken(queue))) == (0, ["acme"])


def test_no_name_has_two_workers_and_no_event_is_lost():
    for seed in range(50):
        rng = random.Random(seed)
        clock = Clock()
        queue = WorkQueue(clock)
        active, owed = {}, set()
        for step in range(700):
            name, priority, move = f"org-{rng.randrange(20)}", rng.choice(list(Priority)), rng.randrange(5)
            if step >= 400:
                move, clock.now = 3 + step % 2, clock.now + 1
            if move < 2:
                queue.add_after(name, priority, rng.random()) if move else queue.add(name, priority)
                owed.add(name)
            elif move == 2:
                clock.now += rng.random()
            elif move == 3 and (item := queue.get(0)):
                assert active.setdefault(item.name, item) is item
                owed.discard(item.name)
            elif move == 4 and active:
                item, failed = active.pop(rng.choice(list(active))), step < 400 and rng.random() < 0.3
                queue.done(item, failed=failed)
                owed |= {item.name} if failed else set()
        assert (owed, active, queue.backlog) == (set(), {}, 0), seed
