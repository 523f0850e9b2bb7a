"""Who is let in, and how often. The API and the console share one, so a caller's limits cover both."""

from kubedc_quota.server.accounts import Accounts
from kubedc_quota.server.directory import Directory
from kubedc_quota.server.environment import Environment
from kubedc_quota.server.errors import ApiError, ErrorCode
from kubedc_quota.server.rate_limits import RateLimit
from kubedc_quota.server.tokens import ADMIN_GROUP, Caller, Keycloak


class Gate:
    def __init__(self, environment: Environment, accounts: Accounts) -> None:
        rate = environment.requests_per_minute
        self.keycloak = Keycloak(environment.keycloak_url, environment.client_id, Directory(accounts).has)
        self.anonymous = RateLimit(rate, "requests")
        self._requests = RateLimit(rate, "requests")
        # Each change is several calls to the payment provider, whose own limit all organizations share.
        self._changes = RateLimit(-(-rate // 10), "changes")
        self.reviews = RateLimit(-(-rate // 10), "previews")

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
