"""The console says what happened, by when to act, and what this tenant can do."""

import re
from datetime import timedelta

import pytest

from kubedc_quota.quota import kinds, names
from kubedc_quota.quota.quantity import Quantity
from kubedc_quota.server.wording import amount, label
from tests.server.visitor import Visitor, hidden_fields, text_of
from tests.server.world import ADDONS, data
from tests.support import NOW
from tools.sandbox.tenants import pod_spec

TIMES = "\N{MULTIPLICATION SIGN}"
HARD = {"requests.cpu": "8300m", "requests.memory": "24960Mi", "requests.storage": "160Gi"}


@pytest.fixture
def admin(world):
    return Visitor(world).sign_in()


def put_project_quota(world, hard, used):
    status = {"hard": hard, "used": used}
    world.cluster.put(kinds.RESOURCE_QUOTA, "acme-dev", "project-quota", spec={"hard": hard}, status=status)


def fields_of(page):
    return {
        key: value for key, value in re.findall(r'<input id="\S+" name="(\S+)" value="([^"]*)"', page.text) if value
    }


def hard_of_dev(world):
    quota = world.cluster.get(kinds.RESOURCE_QUOTA, "acme-dev", "project-quota")
    return quota and quota["spec"]["hard"]


def test_a_failed_payment_has_its_amount_and_its_deadline_and_a_suspension_its_cause(world, stripe, admin):
    stripe.renew(subscription := world.subscribe(), "past_due", "open")
    world.deliver()
    assert "Pay the invoice of 49.00 EUR by 8 April 2026, 12:00 UTC." in admin.read()
    stripe.change(subscription, status="unpaid")
    world.deliver()
    assert "will stop on 12 March 2026, 12:00 UTC Your invoice of 49.00 EUR was not paid." in admin.read()


def test_a_first_bank_debit_is_a_pending_payment(world, stripe, admin):
    stripe.pay(world.check_out("dev-pool"), by_debit=True)
    world.deliver()
    assert "Your payment is pending" in admin.read() and "no plan yet" not in admin.read()
    for path in ("/pay", "/cancel"):
        assert "Your subscription Dev Pool (payment pending)" in admin.read(path)
    assert "A bank debit that is under way is not stopped." in admin.read("/cancel")


def test_a_pending_debit_is_not_called_no_plan_while_stripe_is_down(world, stripe):
    stripe.pay(world.check_out("dev-pool"), by_debit=True)
    stripe.down = True
    world.restart()
    page = Visitor(world).sign_in().read()
    assert "Payment details are unavailable" in page and not re.search("(?i)no plan|no subscription", page)


def test_cancelling_after_a_failed_payment_keeps_the_invoice_and_its_deadline_in_view(world, stripe, admin):
    stripe.renew(world.subscribe(), "past_due", "open")
    world.deliver()
    deadline = "Pay the invoice of 49.00 EUR by 8 April 2026, 12:00 UTC."
    assert deadline in admin.read("/cancel") and "you keep your plan if that invoice is paid" in admin.read("/cancel")
    admin.submit("/cancel")
    assert deadline in admin.read() and "Your subscription ends on 6 May 2026" in admin.read()
    assert "It is canceled already" in admin.read("/cancel") and "Cancel subscription" not in admin.read("/cancel")


def test_cancelling_while_suspended_says_that_the_invoice_stays(world, stripe, admin):
    stripe.renew(world.subscribe(), "unpaid", "open")
    assert "ends at once. Cancelling does not settle the open invoice. You still have to" in admin.read("/cancel")


def buttons(admin):
    return re.findall(r'class="button[^>]*>([^<]*)', admin.get("/").text.partition("</h1>")[2].partition("<section")[0])


@pytest.mark.parametrize(
    ("plan", "full", "annotations", "offered"),
    [
        ("pro-pool", {"requests.cpu": "8300m"}, {}, [f"Add 1 {TIMES} Turbo x1", "Change to Scale Pool"]),
        ("pro-pool", {"requests.cpu": "12"}, {}, [f"Add 1 {TIMES} Turbo x2", "Change to Scale Pool"]),
        ("pro-pool", {"requests.cpu": "8300m"}, {"price": "39"}, [f"Add 1 {TIMES} Turbo x1"]),
        ("pro-pool", {"requests.cpu": "8300m"}, {"next": '{"at":"2026-03-08","addons":null}'}, []),
        ("pro-pool", {"requests.cpu": "8300m"}, {"hold": "abuse"}, []),
        ("pro-pool", {"requests.cpu": "8300m", "pods": "200"}, {}, ["Change to Scale Pool"]),
        ("scale-pool", {"pods": "500"}, {}, []),
        ("pro-pool", {"count/secrets": "5"}, {}, []),
    ],
)
def test_a_full_quota_offers_only_what_would_help(world, admin, plan, full, annotations, offered):
    world.subscribe(plan)
    world.annotate(annotations)
    world.use(full, full)
    assert buttons(admin) == offered


def test_a_trial_is_offered_no_add_on_and_a_debtor_no_purchase(world, stripe, admin):
    world.annotate({"plan-id": "dev-pool", "subscription": "trialing"})
    world.use({"requests.cpu": "4300m"}, {"requests.cpu": "4300m"})
    assert buttons(admin) == ["Subscribe to Pro Pool"]
    stripe.renew(world.subscribe("dev-pool"), "past_due", "open")
    world.deliver()
    world.use({"requests.cpu": "4300m"}, {"requests.cpu": "4300m"})
    assert buttons(admin) == ["Pay now"]


def test_what_was_just_bought_is_not_offered_again(world, admin):
    world.subscribe()
    data(world.ask("POST", ADDONS, {"addonId": "turbo-x1"}))
    world.use({"requests.cpu": "8300m"}, HARD)
    assert (buttons(admin), "Your new limits will make room." in admin.read()) == ([], True)


def test_every_limit_that_is_full_is_named(world, admin):
    world.subscribe()
    world.use(HARD | {"pods": "200"}, HARD | {"pods": "200"})
    assert (
        "full CPU cores: 8.3 of 8.3 Memory: 24.4Gi of 24.4Gi Storage: 160Gi of 160Gi Pods: 200 of 200" in admin.read()
    )


def test_a_refused_workload_is_named_once_in_the_tenants_words(world, admin):
    world.subscribe()
    world.use({"requests.cpu": "7", "limits.cpu": "16"}, HARD | {"limits.cpu": "16600m"})
    for kind, name, cpu in ((kinds.STATEFUL_SET, "worker", "2"), (kinds.JOB, "backup-29540160", "1")):
        spec = {"template": {"spec": pod_spec(cpu, "1Gi")}}
        world.cluster.put(kind, "acme-dev", name, spec=spec, status={"startTime": "2026-03-05T11:00:00Z"})
    page = admin.read()
    assert "worker, in dev, needs 2 CPU cores, and 1.3 are left." in page and page.count("worker") == 1
    assert "backup, in dev, needs 1 CPU core in a burst, and 0.6 are left." in page
    assert buttons(admin) == [f"Add 1 {TIMES} Turbo x1", "Change to Scale Pool"]


def test_a_workload_that_its_projects_quota_refuses_is_sold_nothing(world, admin):
    world.subscribe()
    world.use({"requests.cpu": "8"}, HARD)
    put_project_quota(world, {"requests.memory": "1Gi"}, {"requests.memory": "768Mi"})
    world.cluster.put(kinds.STATEFUL_SET, "acme-dev", "db", spec={"template": {"spec": pod_spec("1", "512Mi")}})
    assert "db, in dev, needs 0.5Gi of memory, and 0.25Gi is left." in admin.read()
    assert buttons(admin) == ["See the quota of dev"]


@pytest.mark.parametrize(
    ("provider", "price"), [("stripe", ""), ("none", " Price a month: from 49.00 EUR to 19.00 EUR")]
)
def test_a_scheduled_move_has_only_a_price_that_is_billed_and_every_limit_that_falls(world, provider, price):
    world.variables["BILLING_PROVIDER"] = provider
    world.subscribe() if provider == "stripe" else world.annotate({"plan-id": "pro-pool", "subscription": "active"})
    world.annotate({"next": '{"at":"2026-03-10","plan":"dev-pool"}'})
    world.use()
    for suffix in ("x7k2p", "q9w4z"):
        world.cluster.put(kinds.POD, "acme-dev", f"web-6d4cf56db6-{suffix}", spec=pod_spec("3", "1Gi"))
        owner = {"kind": "ReplicaSet", "name": "web-6d4cf56db6", "controller": True}
        world.cluster.get(kinds.POD, "acme-dev", f"web-6d4cf56db6-{suffix}")["metadata"]["ownerReferences"] = [owner]
    page = Visitor(world).sign_in().read()
    assert f"10 March 2026, 00:00 UTC Plan: from Pro Pool to Dev Pool{price} Limits CPU cores: from 8.3 to 4.3" in page
    assert "CPU cores of one container: from 4 to 2" in page
    assert page.count("CPU cores of one container: the limit would be 2, and web, in dev, has 3.") == 1


def test_paying_while_canceled_says_what_will_not_start(world, stripe, admin):
    stripe.renew(world.subscribe("dev-pool"), "unpaid", "open")
    world.deliver()
    world.now = NOW + timedelta(days=8)
    spec = {"replicas": 0, "template": {"spec": pod_spec("1", "1Gi")}}
    world.cluster.put(kinds.DEPLOYMENT, "acme-dev", "web", None, {names.SAVED_REPLICAS: "5"}, spec=spec)
    for page in (admin.read(), admin.read("/pay")):
        assert "will start CPU cores: the limit would be 4.3, and your workloads need 5." in page
        assert "everything" not in page.lower()


def test_paying_while_canceled_also_names_a_project_quota_that_is_too_small(world, stripe, admin):
    stripe.renew(world.subscribe(), "unpaid", "open")
    world.deliver()
    world.now = NOW + timedelta(days=8)
    put_project_quota(world, {"requests.cpu": "2"}, {"requests.cpu": "0"})
    spec = {"replicas": 0, "template": {"spec": pod_spec("1", "1Gi")}}
    for namespace in ("acme", "acme-dev"):
        world.cluster.put(kinds.DEPLOYMENT, namespace, "web", None, {names.SAVED_REPLICAS: "3"}, spec=spec)
    assert "CPU cores of the project dev: the limit would be 2, and your workloads need 3." in admin.read()


def test_coming_back_on_a_smaller_plan_says_what_will_not_start_and_what_is_dropped(world, stripe, admin):
    subscription = world.subscribe()
    data(world.ask("POST", ADDONS, {"addonId": "turbo-x1", "quantity": 2}))
    stripe.change(subscription, status="canceled")
    world.deliver()
    world.now = NOW + timedelta(days=8)
    spec = {"replicas": 0, "template": {"spec": pod_spec("1", "1Gi")}}
    world.cluster.put(kinds.DEPLOYMENT, "acme-dev", "web", None, {names.SAVED_REPLICAS: "6"}, spec=spec)
    page = admin.read("/plans/dev-pool")
    assert "the limit would be 4.3, and your workloads need 6. That is 1.7 too much." in page
    assert "room: web, in dev." in page and "no longer have 2 \N{MULTIPLICATION SIGN} Turbo x1" in page
    assert not re.search("will start|no longer have", admin.read("/plans/pro-pool"))


def test_every_shortfall_is_in_words_and_by_how_much(world, admin):
    world.subscribe()
    world.use({"requests.memory": "8600Mi"})
    for number in range(12):
        world.cluster.put(kinds.POD, "acme-dev", f"big-{number}", spec=pod_spec("3", "1Gi"))
    page = admin.read("/plans/dev-pool")
    assert "Memory: the limit would be 8.38Gi, and you use 8.4Gi. That is 0.023Gi too much." in page
    assert page.count("CPU cores of one container: the limit would be 2") == 12
    assert "CPU cores of one container 4 2" in page


@pytest.fixture
def project(world, admin):
    world.annotate({"plan-id": "pro-pool", "subscription": "active"})
    world.use({"requests.cpu": "3"}, HARD)
    world.cluster.put(kinds.RESOURCE_QUOTA, "acme-dev", names.HNC_QUOTA, status={"used": {"requests.cpu": "2"}})
    return admin


@pytest.mark.parametrize(
    ("typed", "said"), [("0", "with 0, nothing"), ("1", "1 is below the 2"), ("9", "9 is above the 8.3")]
)
def test_a_doubtful_project_quota_must_be_confirmed(world, project, typed, said):
    assert "In use here: 2. Left in your plan: 5.3 of 8.3." in project.read("/projects/dev")
    asked = project.submit("/projects/dev", **{"requests.cpu": typed})
    assert (said in text_of(asked), hard_of_dev(world)) == (True, None)
    project.post("/projects/dev", **hidden_fields(asked), **{"requests.cpu": "100m"})
    assert hard_of_dev(world) is None
    project.post("/projects/dev", **hidden_fields(asked), **{"requests.cpu": typed})
    assert hard_of_dev(world) == {"requests.cpu": typed}


@pytest.mark.parametrize(
    ("typed", "said"),
    [({"requests.cpu": "4", "limits.cpu": "3"}, "A burst cannot be less"), ({"requests.storage": "150"}, '"150Gi"')],
)
def test_a_wrong_field_keeps_what_was_typed_and_gets_the_focus(world, project, typed, said):
    page = project.submit("/projects/dev", **typed)
    assert (said in text_of(page), hard_of_dev(world)) == (True, None)
    assert re.findall(r'name="([^"]*)" value="([^"]*)"[^>]*autofocus', page.text) == [*typed.items()][-1:]


def test_a_size_comes_back_as_it_was_typed_also_after_a_failed_save(world, project):
    project.submit("/projects/dev", **{"requests.memory": "13.3Gi"})
    form = project.get("/projects/dev")
    assert 'value="13.3Gi"' in form.text
    world.cluster.down = True
    failed = project.post("/projects/dev", **hidden_fields(form), pods="7")
    assert (failed.status_code, 'value="7"' in failed.text, "autofocus" in failed.text) == (503, True, True)


@pytest.mark.parametrize("path", ["/projects/dev", "/projects/dev/remove"])
def test_a_project_form_does_not_undo_a_colleagues_change(world, project, path):
    form = hidden_fields(project.get("/projects/dev"))
    Visitor(world).sign_in().submit("/projects/dev", pods="9")
    assert "Someone else has changed this quota Pods was not limited, and is now 9." in text_of(
        project.post(path, **form, pods="5")
    )
    assert hard_of_dev(world) == {"pods": "9"}


def test_a_field_that_was_not_touched_takes_the_colleagues_value(world, project):
    project.submit("/projects/dev", **{"requests.cpu": "3", "requests.memory": "4Gi", "pods": "9"})
    opened = project.get("/projects/dev")
    Visitor(world).sign_in().submit("/projects/dev", **{"requests.cpu": "3", "pods": "9"})
    again = project.post("/projects/dev", **hidden_fields(opened), **fields_of(opened) | {"pods": "12"})
    assert "changed this quota Memory was 4Gi, and is now not limited. Nothing was saved." in text_of(again)
    project.post("/projects/dev", **hidden_fields(again), **fields_of(again))
    assert hard_of_dev(world) == {"requests.cpu": "3", "pods": "12"}


def test_what_was_typed_comes_back_as_typed_and_the_figure_on_the_page_is_no_excess(world, project):
    typed = {"requests.cpu": "2.5", "requests.memory": "24.4Gi", "requests.storage": "512Mi", "pods": "1000"}
    assert project.submit("/projects/dev", **typed).status_code == 303
    assert fields_of(project.get("/projects/dev")) == typed
    quota = world.cluster.get(kinds.RESOURCE_QUOTA, "acme-dev", "project-quota")
    quota["spec"]["hard"] = {"requests.cpu": "1500m", "requests.storage": "1536Mi", "pods": "2k", "count/secrets": "5"}
    page = project.get("/projects/dev")
    assert fields_of(page) == {"requests.cpu": "1.5", "requests.storage": "1.5Gi", "pods": "2000", "count/secrets": "5"}
    assert "Secrets In use here" in text_of(page) and "count/" not in text_of(page)


@pytest.mark.parametrize("note", ["[]", "{", '{"pods": []}', '{"pods": "<b>"}', '{"nothing": 1}', "[" * 5000])
def test_a_damaged_note_of_what_was_typed_is_ignored(world, project, note):
    annotations = {"billing.kube-dc.com/as-typed": note}
    world.cluster.put(
        kinds.RESOURCE_QUOTA, "acme-dev", "project-quota", None, annotations, spec={"hard": {"pods": "1k"}}
    )
    assert fields_of(project.get("/projects/dev")) == {"pods": "1000"}


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("limits.cpu", "2500m", "CPU cores in a burst 2.5"),
        ("limitRange.defaultRequestMem", "128Mi", "Default memory of a container 0.125Gi"),
        ("limitRange.minMemory", "100Ki", "Least memory of a container 0.0001Gi"),
        ("objectStorage", "2Ti", "S3 storage 2048Gi"),
        ("projects.dev.requests.memory", "0", "Memory of the project dev 0Gi"),
        ("count/ingresses.networking.k8s.io", "1k", "Ingresses 1000"),
        ("fast.storageclass.storage.k8s.io/requests.storage", "10Gi", "Storage of the class fast 10Gi"),
        ("h100.deviceclass.resource.k8s.io/devices", "2", "Devices of the class h100 2"),
        ("requests.amd.com/gpu", "2", "GPUs from amd.com 2"),
        ("requests.nvidia.com/gpumem", "8k", "GPU memory, in Mi 8000"),
        ("requests.hugepages-2Mi", "1Gi", "Memory in pages of 2Mi 1Gi"),
    ],
)
def test_each_limit_has_one_name_and_one_unit(key, value, words):
    assert f"{label(key)} {amount(key, Quantity.parse(value))}" == words


@pytest.mark.parametrize("organization", ["acme", "acme-corp"])
def test_typing_outlives_the_sign_in_but_only_for_its_own_organization(world, keycloak, organization):
    keycloak.token_seconds = 0
    admin = Visitor(world).sign_in()
    form = hidden_fields(admin.get("/projects/dev"))
    keycloak.signed_in.clear()
    assert admin.post("/projects/dev", **form, pods="7").status_code == 401
    admin.sign_in(organization)
    if organization == "acme":
        assert admin.get("/").headers["location"] == "/console/projects/dev"
    assert fields_of(admin.get("/projects/dev")) == ({"pods": "7"} if organization == "acme" else {})
    assert (admin.get("/").status_code, hard_of_dev(world)) == (200, None)


@pytest.mark.parametrize(("stays_down", "said"), [(False, "The quota of dev is set."), (True, "not confirmed yet")])
def test_a_write_whose_reply_is_lost_is_not_called_unsaved(world, project, monkeypatch, stays_down, said):
    send = world.cluster.send

    def lose_the_reply(method, *request):
        reply = send(method, *request)
        if method == "PATCH":
            world.cluster.down = stays_down
            raise ConnectionError("connection reset")
        return reply

    monkeypatch.setattr(world.cluster, "send", lose_the_reply)
    answer = project.submit("/projects/dev", pods="7")
    assert said in (text_of(answer) if stays_down else project.read())
    assert hard_of_dev(world) == {"pods": "7"}


def test_a_quota_that_the_api_server_refuses_is_not_explained_in_its_words(world, project, monkeypatch):
    send, refused = world.cluster.send, (422, b'{"message": "project-quota is invalid: spec.hard[requests.cpu]"}')
    monkeypatch.setattr(
        world.cluster, "send", lambda method, *rest: send(method, *rest) if method == "GET" else refused
    )
    answer = project.submit("/projects/dev", pods="7")
    assert "These limits are not allowed here." in answer.text and "project-quota" not in answer.text
    assert fields_of(answer) == {"pods": "7"}


@pytest.mark.parametrize(
    ("used", "said"), [("3", "over its own quota Pods: 3 of 1"), ("1", "at its own quota Pods: 1")]
)
def test_a_project_at_or_over_its_own_quota_draws_an_alert(world, project, used, said):
    put_project_quota(world, {"pods": "1"}, {"pods": used})
    assert f"The project dev is {said}" in project.read()


@pytest.mark.parametrize("path", ["/nothing", "/projects/absent", "/projects/NOT_A_NAME", "/plans/absent"])
def test_an_unknown_address_has_the_menu_and_no_advice_for_programmers(admin, path):
    page = text_of(admin.get(path))
    assert "Overview Plans and add-ons History" in page and re.search("no such page|not on sale", page)
    assert not re.search("API|realm|organization's|Use one of", page)


def test_one_can_sign_out_while_keycloak_is_down_and_is_told_only_what_is_true(world, keycloak):
    keycloak.token_seconds = 0
    admin = Visitor(world).sign_in()
    assert admin.get("/sign-in?done").headers["location"] == "/console/"
    keycloak.down = True
    left = admin.post("/sign-out", **hidden_fields(admin.get("/")))
    assert "close this browser" in admin.read(left.headers["location"].removeprefix("/console"))
    assert world.client.get("/", follow_redirects=False).headers["location"] == "/console/"
