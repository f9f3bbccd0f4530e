from cloaf.poses.writing.like_input import check_rewritable, renew_extras, write_like_input  # noqa: F401  # OLD
