from tests.training.conftest import no_closing_report  # noqa: F401
