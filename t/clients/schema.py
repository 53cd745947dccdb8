"""Prints "valid" or "invalid" for each policy file, by the JSON Schema on standard input."""

import json
import sys
from pathlib import Path

import yaml
from jsonschema import Draft7Validator

schema = json.load(sys.stdin)
Draft7Validator.check_schema(schema)
for name in sys.argv[1:]:
    print("valid" if Draft7Validator(schema).is_valid(yaml.safe_load(Path(name).read_text())) else "invalid")
