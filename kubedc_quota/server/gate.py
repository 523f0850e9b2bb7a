"""Checks a caller's token, group and rate limits. The API and the console share one Gate, so the limits cover both."""

import math

from kubedc_quota.server.accounts import Accounts
from kubedc_quota.server.directory import OrganizationDirectory
from kubedc_quota.server.environment import Environment
from kubedc_quota.server.errors import ApiError, ErrorCode
from kubedc_quota.server.rate_limits import RateLimit
from kubedc_quota.server.tokens import ADMIN_GROUP, Caller, Keycloak


class Gate:
    def __init__(self, environment: Environment, accounts: Accounts) -> None:
        rate = environment.requests_per_minute
        self.keycloak = Keycloak(environment.keycloak_url, environment.client_id, OrganizationDirectory(accounts).has)
        self.anonymous = RateLimit(rate, "requests")
        self._requests = RateLimit(rate, "requests")
        # A change or a preview makes several calls to the payment provider, whose rate limit all organizations share.
        tenth_of_rate = math.ceil(rate / 10)
        self._changes = RateLimit(tenth_of_rate, "changes")
        self.reviews = RateLimit(tenth_of_rate, "previews")

    def admit(self, token: str, address: str) -> Caller:
        caller = self.keycloak.verify(token, address)
        self._requests.spend(caller.organization)
        return caller

    def admit_change(self, caller: Caller) -> None:
        if not caller.is_admin:
            raise ApiError(
                ErrorCode.ADMIN_REQUIRED, f"Only the group {ADMIN_GROUP} may do this. Ask one of its members."
            )
        self._changes.spend(caller.organization)
