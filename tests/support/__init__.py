"""What tests of several areas share: clients, servers and other sessions."""

import pkgutil
import sys

# Each server and command that a test starts has its settings here, and need not import pytest.
if pytest := sys.modules.get("pytest"):
    pytest.register_assert_rewrite(*(f"{__name__}.{module.name}" for module in pkgutil.iter_modules(__path__)))
