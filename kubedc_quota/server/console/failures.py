"""Errors in a tenant's words. An error's own message is for API callers, and is shown only if it suits tenants too."""

from kubedc_quota.server.errors import MADE, ApiError, ErrorCode

_LATER, _ASK = "Try again in a few minutes.", "Contact your provider."
_WORDS = {
    ErrorCode.ADMIN_REQUIRED: ("Only an admin can do that", "Ask an admin of your organization."),
    ErrorCode.ALREADY_SUBSCRIBED: ("You have a subscription already", "Change its plan instead."),
    ErrorCode.BUSY: ("An earlier change is still under way", _LATER),
    ErrorCode.CLUSTER_UNAVAILABLE: ("Billing is unavailable at the moment", f"Your limits cannot be read. {_LATER}"),
    ErrorCode.DECLARED_IN_FILE: ("Your provider sets this", f"It cannot be changed here. {_ASK}"),
    ErrorCode.HAS_DEAL: ("You have terms of your own", "To change your plan, ask your provider."),
    ErrorCode.INTERNAL: ("Something went wrong", "Try again. If it keeps happening, contact your provider."),
    ErrorCode.ISSUER_UNAVAILABLE: ("Signing in is unavailable at the moment", _LATER),
    ErrorCode.NOT_FOUND: ("There is no such page", "Check the address, or find what you need from the overview."),
    ErrorCode.NOT_ON_SALE: ("That is not on sale", "See Plans and add-ons for what is."),
    ErrorCode.NOT_SUBSCRIBED: ("You have no subscription to change", "Subscribe to a plan first."),
    ErrorCode.ON_HOLD: ("Your organization is on hold", f"A purchase would give you nothing. {_ASK}"),
    ErrorCode.PAYMENT_DUE: ("A payment is due first", "You can change your subscription once it has cleared."),
    ErrorCode.PAYMENT_FAILED: ("The payment did not go through", ""),
    ErrorCode.PROVIDER_REFUSED: ("The payment provider refused that", _ASK),
    ErrorCode.PROVIDER_UNAVAILABLE: (
        "Payments are unavailable at the moment",
        f"The payment provider does not answer. {_LATER}",
    ),
    ErrorCode.RATE_LIMITED: ("Too many requests", "Wait a minute, and try again."),
    ErrorCode.SUBSCRIPTION_UNREADABLE: ("Your subscription cannot be read", _ASK),
}


def failure_words(error: ApiError, *, is_change: bool) -> tuple[str, str]:
    """Returns a title and a text. `is_change` says that the tenant had confirmed a change."""
    if MADE in (error.details or {}):
        return "Your change is made" if error.details[MADE] else "Your change is not confirmed yet", str(error)
    title, text = _WORDS.get(ErrorCode.PAYMENT_DUE if error.is_about_an_invoice else error.code, ("", ""))
    if is_change and text and error.code is not ErrorCode.INTERNAL:
        text = f"Nothing was bought or changed. {text}"
    return title or "That cannot be done", text or str(error)
