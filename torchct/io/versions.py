"""The versions of our own formats."""


def check_version(found: object, newest: int) -> None:
    if found not in range(1, newest + 1):
        raise ValueError(
            f"it is of version {found!r}, and this torchct reads up to {newest}. Upgrade it"
        )
