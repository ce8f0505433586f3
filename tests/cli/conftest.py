from tests.console.continuing import continuing, model  # noqa: F401
