from .bundled import calibrated as calibrated
from .bundled import california as california
from .bundled import castle as castle
from .bundled import minimum_wage as minimum_wage
from .bundled import path as path
from .generator import SimulatedPanel as SimulatedPanel
from .generator import simulate_panel as simulate_panel
