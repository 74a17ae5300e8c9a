"""A project's own routing: the manual's, with Channels' authentication round HTTP as well."""

import re

from channels.auth import AuthMiddlewareStack

from tests.support.servers import ROOT

[snippet] = re.findall(r"```python\n(# asgi.py\nfrom channels.*?)```", (ROOT / "docs/streams.md").read_text(), re.S)
documented = {}
exec(snippet, documented)

application = documented["application"]
application.application_mapping["http"] = AuthMiddlewareStack(documented["http"])
