"""Sites that were launched apart, and meet through one port, over TLS."""

from torchdec.sites.arguments import Address, Arguments, site_arguments
from torchdec.sites.entry import Entry
from torchdec.sites.roll import Job
