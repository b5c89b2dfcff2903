"""The `torchct` command. The library never imports it."""
