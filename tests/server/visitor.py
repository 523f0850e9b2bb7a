"""Someone at the console, without a browser."""

import html
import re

import httpx2
from fastapi.testclient import TestClient


def text_of(response):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", response.text)).split())


def hidden_fields(response):
    return {
        name: html.unescape(value)
        for name, value in re.findall(r'type="hidden" name="(\w+)" value="([^"]*)"', response.text)
    }


class Visitor:
    def __init__(self, world, origin="http://127.0.0.1"):
        self.client = TestClient(world.client.app, base_url=f"{origin}/console", follow_redirects=False)

    def start_sign_in(self, organization="acme", user="admin"):
        """Returns the address that Keycloak sends it back to."""
        leaving = self.submit("/sign-in", organization=organization)
        return httpx2.post(leaving.headers["location"], data={"choice": user}).headers["location"]

    def sign_in(self, organization="acme", user="admin"):
        assert self.get(self.start_sign_in(organization, user)).headers["location"] == "/console/"
        self.token = hidden_fields(self.get("/plans"))["token"]
        return self

    def get(self, path):
        return self.client.get(path)

    def read(self, path="/"):
        response = self.get(path)
        assert response.status_code == 200, text_of(response)
        return text_of(response)

    def submit(self, path, **fields):
        """Opens a page, and sends its form."""
        return self.client.post(path, data=hidden_fields(self.get(path)) | fields)

    def post(self, path, headers=None, **fields):
        return self.client.post(path, data={"token": self.token, **fields}, headers=headers)
