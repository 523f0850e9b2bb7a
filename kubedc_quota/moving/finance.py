"""Adds finance's spreadsheet to what the cluster says. On anything that sets a limit, the cluster wins."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import Any

from kubedc_quota.errors import InvalidInputError, Problem, listing, quote
from kubedc_quota.moving.columns import Fact, as_state
from kubedc_quota.moving.currencies import carried_price
from kubedc_quota.moving.entries import entry_of, read_entry
from kubedc_quota.moving.importing import Importer, Tenant
from kubedc_quota.moving.prices import DoubtfulPriceError, UnsaidScopeError, plan_price
from kubedc_quota.moving.spreadsheet import Row, read_sheet
from kubedc_quota.quota.catalogue import Addon, Plan
from kubedc_quota.quota.entitlement import UnworkableError, entitle
from kubedc_quota.quota.fields import format_number
from kubedc_quota.quota.limits import limits_of
from kubedc_quota.quota.organization import Next, Organization, State
from kubedc_quota.sources.text import display_name
from kubedc_quota.sources.writing import on_one_line

_FIELDS = {"suspendedAt": "suspended_at", "endsAt": "ends_at"}
_THE_CLUSTERS = ("plan", "addons", "overrides", "grants", "projects")


class Finance:
    def __init__(self, path: Path, importer: Importer) -> None:
        """Raises with every error of the spreadsheet."""
        self._importer, self._source, self._catalogue = importer, display_name(path), importer.source.catalogue
        self._rows: dict[str, tuple[Row, Organization]] = {}
        self._at_list_price: list[str] = []
        problems: list[Problem] = []
        currencies = {plan.currency for plan in self._catalogue.plans.values() if plan.currency}
        self._columns, rows = read_sheet(path, importer.tenants, currencies, problems)
        for row in rows:
            try:
                self._add(row)
            except InvalidInputError as error:
                problems += (replace(problem, line=row.line) for problem in error.problems)
        if problems:
            raise InvalidInputError(problems)

    def reading(self) -> Iterator[str]:
        """How the spreadsheet was read. Ask once every tenant is complete."""
        yield f"{self._source} was read as follows."
        yield from (f"  {quote(column.heading)}: {column.reading}." for column in self._columns)
        if not any(column.path == ("price",) for column in self._columns):
            yield "No column is the price, so the spreadsheet sets none."
        if same := self._at_list_price:
            yield f"A price that equals the plan's is no deal, and is left out: {listing(same, len(same))}."

    def _add(self, row: Row) -> None:
        importer, name = self._importer, row.organization
        if name not in importer.tenants:
            importer.notes.append(
                f"{self._source}:{row.line}: {quote(name)} is no Organization, so its row is left out."
            )
            return
        offers, entry = importer.source.offers, self._spelt(row.entry)
        plans = [_id_of(plan, self._catalogue.plans) for plan in row.contexts["price"].facts[Fact.PLAN]]
        plans += [entry["plan"]] if entry.get("plan") else []
        contexts = {
            field: context._replace(facts={**context.facts, Fact.PLAN: plans})
            for field, context in row.contexts.items()
        }
        if "plan" in entry and entry["plan"] not in offers.plans and importer.tenants[name].stated.plan:
            importer.tenants[name].notes.append(
                f"the spreadsheet has the unknown plan {quote(entry.pop('plan'))}. The cluster wins."
            )
        said, _ = read_entry(name, {"plan": min(offers.plans), **entry}, self._source, offers, importer.settings)
        first, earlier = self._rows.setdefault(name, (row._replace(entry=entry, contexts=contexts), said))
        if (earlier, first.contexts) != (said, contexts):
            raise InvalidInputError(
                [Problem(self._source, 0, "", f"{name} is already on line {first.line}. Keep one of them.")]
            )

    def _spelt(self, entry: dict[str, Any]) -> dict[str, Any]:
        """With ids and states in the letter case that they have."""
        spelt = dict(entry)
        if isinstance(state := entry.get("subscription"), str):
            spelt["subscription"] = as_state(state)
        if isinstance(plan := entry.get("plan"), str):
            spelt["plan"] = _id_of(plan, self._catalogue.plans)
        if isinstance(addons := entry.get("addons"), dict):
            spelt["addons"] = {_id_of(addon, self._catalogue.addons): count for addon, count in addons.items()}
        return spelt | ({"next": self._spelt(entry["next"])} if isinstance(entry.get("next"), dict) else {})

    def suggest_plan(self, tenant: Tenant) -> None:
        """Where the cluster names none."""
        if (found := self._rows.get(tenant.stated.name)) and "plan" in found[0].entry and tenant.stated.plan is None:
            tenant.stated = replace(tenant.stated, plan=found[1].plan)

    def complete(self, organization: Organization, notes: list[str]) -> Organization:
        if (found := self._rows.get(organization.name)) is None:
            notes.append("the spreadsheet has no row for it.")
            return organization
        row, said = found
        notes += row.notes
        if said.next and said.next.price is not None:
            said = replace(said, next=self._priced_next(row, said, said.next, organization, notes) or organization.next)
        for key in (key for key in row.entry if key != "price"):
            field = _FIELDS.get(key, key)
            proposed = replace(organization, **{field: getattr(said, field)})
            if key not in _THE_CLUSTERS and self._outcome(proposed) == self._outcome(organization):
                organization = proposed
            else:
                notes += self._disagreement(key, organization, proposed)
        return self._priced(row, said, organization, notes)

    def _priced(self, row: Row, said: Organization, organization: Organization, notes: list[str]) -> Organization:
        if (price := self._plan_price("price", row, said, organization, notes)) is None:
            return organization
        if organization.price not in (None, price):
            notes.append(f"the spreadsheet's price replaces the {organization.price} of its annotation.")
        if price != self._catalogue.plans[str(organization.plan)].price:
            return replace(organization, price=price)
        self._at_list_price.append(organization.name)
        return replace(organization, price=None)

    def _priced_next(
        self, row: Row, said: Organization, move: Next, organization: Organization, notes: list[str]
    ) -> Next | None:
        """Without its price, if that is in doubt. None where nothing else is left of it."""
        if move.plan:  # The row's own plan says nothing about a price on the next.
            context = row.contexts["next.price"]
            row.contexts["next.price"] = context._replace(facts={**context.facts, Fact.PLAN: ()})
        later = replace(organization, next=move).as_of(move.at)
        price = self._plan_price("next.price", row, said.as_of(move.at), later, notes)
        terms = {field: value for field, value in move.terms().items() if field != "price"}
        terms |= {} if price is None else {"price": format_number(price)}
        return Next.model_validate(terms) if len(terms) > 1 else None

    def _plan_price(
        self, field: str, row: Row, said: Organization, organization: Organization, notes: list[str]
    ) -> Decimal | None:
        if said.price is None:
            return None
        subject = f"its {field} of {said.price:f} on line {row.line}"
        # Where the sheet has a column of add-ons, an empty cell says that the row has none.
        lists_addons = bool(said.addons) or any(column.path[:1] == ("addons",) for column in self._columns)
        row_addons = said.addons if lists_addons else None
        try:
            price, working = plan_price(said.price, row.contexts[field], row_addons, organization, self._importer)
            priced = replace(organization, price=price)
            if carried := carried_price(priced, priced, self._catalogue):
                raise DoubtfulPriceError(f"with its next, {carried}")
        except DoubtfulPriceError as doubt:
            can_be_headed = isinstance(doubt, UnsaidScopeError) and field == "price"
            advice = " Head the column `Total` if it does, and `Plan price` if not." if can_be_headed else ""
            notes.append(f"{subject} is left out: {doubt}.{advice}")
            return None
        if working:
            notes.append(f"{subject} {working}.")
        return price

    def _outcome(self, organization: Organization) -> object:
        importer = self._importer
        if organization.plan is None and organization.subscription is not State.NONE:
            return None
        try:
            for moment in (*([organization.next.at] if organization.next else []), importer.now):
                found = entitle(organization, importer.source.catalogue, importer.settings, moment)
        except UnworkableError:
            return None
        return found.plan_id, limits_of(found)

    def _disagreement(self, key: str, found: Organization, proposed: Organization) -> Iterator[str]:
        theirs, ours = ({"subscription": "active", **entry_of(each)}.get(key) for each in (proposed, found))
        is_part = isinstance(theirs, dict) and isinstance(ours, dict) and theirs.items() <= ours.items()
        if theirs != ours and not (is_part and key == "overrides"):
            has = "none" if ours is None else on_one_line(ours)
            yield f"the spreadsheet has {key} {on_one_line(theirs)}, and the cluster {has}. The cluster wins."


def _id_of(text: str, products: Mapping[str, Plan] | Mapping[str, Addon]) -> str:
    """By its id in any letter case, or by a display name that only one has."""
    if text in products:
        return text
    alike = [product_id for product_id in products if product_id.lower() == text.lower()]
    named = [
        product_id for product_id, product in products.items() if (product.display_name or "").lower() == text.lower()
    ]
    return min(alike) if alike else named[0] if len(named) == 1 else text
