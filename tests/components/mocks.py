"""Runs a program under Pulumi's mocks, and records what the engine is told."""

import asyncio
import contextvars
import time

import pulumi
from pulumi.runtime import mocks, settings
from pulumi.runtime.stack import wait_for_rpcs

PREFIX = "urn:pulumi:dev::kubedc-quota::"


class Echo(pulumi.runtime.Mocks):
    def new_resource(self, args):
        return args.name, args.inputs

    def call(self, args):
        raise AssertionError("the program calls no function")


class Recorder(mocks.MockMonitor):
    """Gives URNs their whole chain of parents, as the engine does and the plain mocks do not."""

    def __init__(self, slow):
        super().__init__(Echo())
        self.requests, self.outputs, self.slow = {}, {}, slow
        self.transforms = []

    def make_urn(self, parent, type_, name):
        chain = parent.split("::")[2] if parent else "pulumi:pulumi:Stack"
        return PREFIX + (type_ if chain == "pulumi:pulumi:Stack" else f"{chain}${type_}") + f"::{name}"

    def RegisterResource(self, request):  # noqa: N802
        if request.name == self.slow:
            time.sleep(0.3)
        response = super().RegisterResource(request)
        self.requests[response.urn.removeprefix(PREFIX)] = request
        return response

    def RegisterResourceOutputs(self, request):  # noqa: N802
        self.outputs[request.urn.removeprefix(PREFIX)] = request.outputs
        return super().RegisterResourceOutputs(request)

    def RegisterStackTransform(self, callback):  # noqa: N802
        self.transforms.append(callback)

    def named(self, name):
        return next(request for request in self.requests.values() if request.name == name)


def record(declare, preview=False, slow=None):
    recorder = Recorder(slow)

    async def program():
        settings.reset_options()
        pulumi.runtime.set_mocks(recorder.mocks, "kubedc-quota", "dev", preview, monitor=recorder)
        declare()
        await wait_for_rpcs()
        await settings._shutdown_callbacks()

    contextvars.Context().run(asyncio.run, program())
    return recorder
