"""Adds finance's spreadsheet to what `import` has read from the cluster.

The spreadsheet gives prices, dates and labels. The cluster wins on anything that would change a limit.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import Any

from kubedc_quota.errors import InvalidInputError, Problem, listing, quote
from kubedc_quota.moving.columns import PriceFact, as_state
from kubedc_quota.moving.currencies import carried_price
from kubedc_quota.moving.entries import entry_of, read_entry
from kubedc_quota.moving.importing import Importer, Tenant
from kubedc_quota.moving.prices import DoubtfulPriceError, UnstatedScopeError, plan_price
from kubedc_quota.moving.spreadsheet import Row, read_sheet
from kubedc_quota.quota.catalogue import Addon, Plan
from kubedc_quota.quota.entitlement import UnworkableError, entitle
from kubedc_quota.quota.fields import format_number
from kubedc_quota.quota.limits import limits_of
from kubedc_quota.quota.organization import Next, Organization, State
from kubedc_quota.sources.text import display_name
from kubedc_quota.sources.writing import on_one_line

_ATTRIBUTES = {"suspendedAt": "suspended_at", "endsAt": "ends_at"}
_DECIDED_BY_CLUSTER = ("plan", "addons", "overrides", "grants", "projects")


class Finance:
    def __init__(self, path: Path, importer: Importer) -> None:
        """Reads the spreadsheet, and raises with all of its errors at once."""
        self._importer = importer
        self._source = display_name(path)
        self._catalogue = importer.source.catalogue
        self._rows: dict[str, tuple[Row, Organization]] = {}
        """By tenant, its row and the organization that the row alone describes."""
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
        """The lines that say how the spreadsheet was read. Call this after `complete` has seen every tenant."""
        yield f"{self._source} was read as follows."
        yield from (f"  {quote(column.heading)}: {column.reading}." for column in self._columns)
        if not any(column.path == ("price",) for column in self._columns):
            yield "No column is the price, so the spreadsheet sets none."
        if same := self._at_list_price:
            yield f"A price that equals the plan's is no deal, and is left out: {listing(same, len(same))}."

    def _add(self, row: Row) -> None:
        importer = self._importer
        name = row.organization
        if name not in importer.tenants:
            importer.notes.append(
                f"{self._source}:{row.line}: {quote(name)} is no Organization, so its row is left out."
            )
            return
        offers = importer.source.offers
        entry = self._with_known_ids(row.entry)
        plans = [_id_of(plan, self._catalogue.plans) for plan in row.contexts["price"].facts[PriceFact.PLAN]]
        if entry.get("plan"):
            plans.append(entry["plan"])
        contexts = {
            field: context._replace(facts={**context.facts, PriceFact.PLAN: plans})
            for field, context in row.contexts.items()
        }
        if "plan" in entry and entry["plan"] not in offers.plans and importer.tenants[name].stated.plan:
            plan = entry.pop("plan")
            importer.tenants[name].notes.append(
                f"the spreadsheet has the unknown plan {quote(plan)}. The cluster wins."
            )
        # An entry is valid only with a plan, so any plan stands in where the row has none.
        in_sheet, _ = read_entry(name, {"plan": min(offers.plans), **entry}, self._source, offers, importer.settings)
        first_row, earlier = self._rows.setdefault(name, (row._replace(entry=entry, contexts=contexts), in_sheet))
        if (earlier, first_row.contexts) != (in_sheet, contexts):
            raise InvalidInputError(
                [Problem(self._source, 0, "", f"{name} is already on line {first_row.line}. Keep one of them.")]
            )

    def _with_known_ids(self, entry: dict[str, Any]) -> dict[str, Any]:
        """A copy of the entry in which the plan, the add-ons and the state are spelt as in an organizations file."""
        result = dict(entry)
        if isinstance(entry.get("subscription"), str):
            result["subscription"] = as_state(entry["subscription"])
        if isinstance(entry.get("plan"), str):
            result["plan"] = _id_of(entry["plan"], self._catalogue.plans)
        if isinstance(entry.get("addons"), dict):
            result["addons"] = {
                _id_of(addon, self._catalogue.addons): count for addon, count in entry["addons"].items()
            }
        if isinstance(entry.get("next"), dict):
            result["next"] = self._with_known_ids(entry["next"])
        return result

    def suggest_plan(self, tenant: Tenant) -> None:
        """Gives the tenant the plan of its row, if the cluster names no plan for it."""
        if tenant.stated.plan is None and tenant.stated.name in self._rows:
            row, in_sheet = self._rows[tenant.stated.name]
            if "plan" in row.entry:
                tenant.stated = replace(tenant.stated, plan=in_sheet.plan)

    def complete(self, organization: Organization, notes: list[str]) -> Organization:
        """The organization with what its row adds. Whatever is not taken from the row is explained in `notes`."""
        if organization.name not in self._rows:
            notes.append("the spreadsheet has no row for it.")
            return organization
        row, in_sheet = self._rows[organization.name]
        notes += row.notes
        if in_sheet.next and in_sheet.next.price is not None:
            in_sheet = replace(
                in_sheet, next=self._priced_next(row, in_sheet, in_sheet.next, organization, notes) or organization.next
            )
        for key in (key for key in row.entry if key != "price"):
            field = _ATTRIBUTES.get(key, key)
            proposed = replace(organization, **{field: getattr(in_sheet, field)})
            if key not in _DECIDED_BY_CLUSTER and self._outcome(proposed) == self._outcome(organization):
                organization = proposed
            else:
                notes += self._disagreement(key, organization, proposed)
        return self._priced(row, in_sheet, organization, notes)

    def _priced(self, row: Row, in_sheet: Organization, organization: Organization, notes: list[str]) -> Organization:
        """The organization with its row's price. A price that equals the plan's is dropped, to follow the catalogue."""
        price = self._plan_price("price", row, in_sheet, organization, notes)
        if price is None:
            return organization
        if organization.price not in (None, price):
            notes.append(f"the spreadsheet's price replaces the {organization.price} of its annotation.")
        if price != self._catalogue.plans[str(organization.plan)].price:
            return replace(organization, price=price)
        self._at_list_price.append(organization.name)
        return replace(organization, price=None)

    def _priced_next(
        self, row: Row, in_sheet: Organization, move: Next, organization: Organization, notes: list[str]
    ) -> Next | None:
        """The row's `next`, without its price if the price is in doubt. None if the `next` then changes nothing."""
        if move.plan:  # The price is for the next plan, so it does not matter which plan the row has now.
            context = row.contexts["next.price"]
            row.contexts["next.price"] = context._replace(facts={**context.facts, PriceFact.PLAN: ()})
        later = replace(organization, next=move).as_of(move.at)
        price = self._plan_price("next.price", row, in_sheet.as_of(move.at), later, notes)
        terms = {field: value for field, value in move.terms().items() if field != "price"}
        if price is not None:
            terms["price"] = format_number(price)
        return Next.model_validate(terms) if len(terms) > 1 else None

    def _plan_price(
        self, field: str, row: Row, in_sheet: Organization, organization: Organization, notes: list[str]
    ) -> Decimal | None:
        """The monthly price of the plan alone. None if the row has no price, or if a note says why it is left out."""
        if in_sheet.price is None:
            return None
        subject = f"its {field} of {in_sheet.price:f} on line {row.line}"
        # Where the sheet has a column of add-ons, an empty cell says that the row has none.
        lists_addons = bool(in_sheet.addons) or any(column.path[:1] == ("addons",) for column in self._columns)
        row_addons = in_sheet.addons if lists_addons else None
        try:
            price, working = plan_price(in_sheet.price, row.contexts[field], row_addons, organization, self._importer)
            priced = replace(organization, price=price)
            if carried := carried_price(priced, priced, self._catalogue):
                raise DoubtfulPriceError(f"with its next, {carried}")
        except DoubtfulPriceError as doubt:
            heading_would_help = isinstance(doubt, UnstatedScopeError) and field == "price"
            advice = " Head the column `Total` if it does, and `Plan price` if not." if heading_would_help else ""
            notes.append(f"{subject} is left out: {doubt}.{advice}")
            return None
        if working:
            notes.append(f"{subject} {working}.")
        return price

    def _outcome(self, organization: Organization) -> object:
        """The plan and the limits that the organization gets now. None if its terms fail now or at its `next`."""
        importer = self._importer
        if organization.plan is None and organization.subscription is not State.NONE:
            return None
        try:
            if organization.next:
                entitle(organization, self._catalogue, importer.settings, organization.next.at)
            entitlement = entitle(organization, self._catalogue, importer.settings, importer.now)
        except UnworkableError:
            return None
        return entitlement.plan_id, limits_of(entitlement)

    def _disagreement(self, key: str, imported: Organization, proposed: Organization) -> Iterator[str]:
        """A note if the spreadsheet and the cluster differ on this field. A row may list only some of the overrides."""
        in_sheet = {"subscription": "active", **entry_of(proposed)}.get(key)
        in_cluster = {"subscription": "active", **entry_of(imported)}.get(key)
        is_subset = (
            isinstance(in_sheet, dict) and isinstance(in_cluster, dict) and in_sheet.items() <= in_cluster.items()
        )
        if in_sheet != in_cluster and not (is_subset and key == "overrides"):
            shown = "none" if in_cluster is None else on_one_line(in_cluster)
            yield f"the spreadsheet has {key} {on_one_line(in_sheet)}, and the cluster {shown}. The cluster wins."


def _id_of(text: str, products: Mapping[str, Plan] | Mapping[str, Addon]) -> str:
    """The id of the plan or add-on that has this id in any letter case, or alone has this display name.

    A text that matches nothing is returned as it is.
    """
    if text in products:
        return text
    alike = [product_id for product_id in products if product_id.lower() == text.lower()]
    named = [
        product_id for product_id, product in products.items() if (product.display_name or "").lower() == text.lower()
    ]
    if alike:
        return min(alike)
    return named[0] if len(named) == 1 else text
