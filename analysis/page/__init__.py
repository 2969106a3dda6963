"""One page of HTML about some stores, which needs no other file."""
