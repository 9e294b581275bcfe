"""Write problem files from Python values, for the tests of reading."""

import json

import numpy as np

import extremal as ex


def toml(data=None, **keys):
    lines = [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items()]
    lines += ["[data]"] * bool(data)
    for name, value in (data or {}).items():
        if isinstance(value, dict):
            lines.append(f"{name} = {{ {', '.join(f'{key} = {json.dumps(each)}' for key, each in value.items())} }}")
        else:
            lines.append(f"{name} = {np.asarray(value).tolist()}")
    return "\n".join(lines) + "\n"


def parsed(data=None, folder=".", **keys):
    return ex.parse(toml(data, **keys), folder=folder)
