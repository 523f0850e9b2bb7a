"""What a tenant may buy. To them, whatever is disabled or not self-service does not exist."""

from collections.abc import Mapping
from typing import TypeVar

from kubedc_quota.quota.catalogue import Product
from kubedc_quota.quota.spelling import unknown
from kubedc_quota.server.errors import ApiError, Code

P = TypeVar("P", bound=Product)


def on_sale(products: Mapping[str, P]) -> dict[str, P]:
    return {id_: product for id_, product in products.items() if product.on_sale}


def offer(noun: str, products: Mapping[str, P], wanted: str) -> P:
    offered = on_sale(products)
    if wanted not in offered:
        raise ApiError(Code.NOT_ON_SALE, unknown(noun, wanted, offered))
    return offered[wanted]
