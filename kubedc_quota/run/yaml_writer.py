"""Writes manifests as YAML, spelt as Pulumi's provider spells them."""

import re
from typing import Any

import yaml

from kubedc_quota.quota.kinds import Manifest

# Text that needs quotes, because Kubernetes or PyYAML would read it as a number, a boolean, a date or null.
_NOT_TEXT = re.compile(
    r"|~|=|<<|null|y|n|yes|no|on|off|true|false|[-+]?(\.inf|\.nan|[\d_.:]*\d[\d_.:]*(e[-+]?\d+)?|0[box][\da-f_]+)"
    r"|\d{4}-\d\d?-\d\d?([t ].*)?",
    re.IGNORECASE,
)


class _ManifestDumper(yaml.CSafeDumper if yaml.__with_libyaml__ else yaml.SafeDumper):  # type: ignore[misc]
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_text(self, text: str) -> Any:
        style = None
        if "\n" in text:
            style = "|"
        elif _NOT_TEXT.fullmatch(text):
            style = '"'
        return self.represent_scalar("tag:yaml.org,2002:str", str(text), style)


_ManifestDumper.add_representer(str, _ManifestDumper.represent_text)
# These cover subclasses, such as an enum of strings.
_ManifestDumper.add_multi_representer(str, _ManifestDumper.represent_text)
_ManifestDumper.add_multi_representer(dict, _ManifestDumper.represent_dict)
_ManifestDumper.add_multi_representer(list, _ManifestDumper.represent_list)


def as_yaml(manifest: Manifest) -> str:
    return str(yaml.dump(manifest, Dumper=_ManifestDumper, allow_unicode=True))
