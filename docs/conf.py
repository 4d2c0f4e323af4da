"""Sphinx's settings; scripts/docs builds the site."""

import frimgpu

project, release, copyright = "frimgpu", frimgpu.__version__, "The frimgpu developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", f"frimgpu {release}"
myst_heading_anchors = 3

default_role = "code"
napoleon_use_ivar, napoleon_use_rtype = True, False
autodoc_typehints, autodoc_member_order = "none", "bysource"
autodoc_default_options = {"members": True, "inherited-members": "BaseException, BaseProcessingObj"}
autodoc_mock_imports = ["specula"]

# These have no underscore because other modules or simulators call them, but they are not public.
INTERNAL = {
    "with_updates",
    "checked",
    "problem",
    "repeated",
    "result_of",
    "scale_noise",
    "updated_choice",
}  # of a stream
INTERNAL |= {"grid", "in_radians", "measured", "sensor", "slopes_over"}
INTERNAL |= {"common_gain", "is_far_from", "nominal"}  # of a plant
INTERNAL |= {"simulated_frames"}  # of a reconstructor
INTERNAL |= {"makeCMat", "setup"}  # of the adapters


def setup(app):
    app.connect("autodoc-skip-member", lambda app, what, name, *rest: name in INTERNAL or None)
