"""What every layer shares: errors, limits, progress bars, files and small array helpers."""

from carpm.base import formats
from carpm.base.codes import joint_codes
from carpm.base.errors import CarpmError, check_choice, check_count, check_level, first_line, listing, suggestion, warn
from carpm.base.errors import CarpmWarning, record_warning, recorded_warnings, warn_of_unused, warnings_about
from carpm.base.files import as_text, from_text, read_text, replacing, split_text
from carpm.base.limits import check_bytes, check_file, check_graph_size, require_memory, total_memory
from carpm.base.parallel import Executor, Workers, checkpoint, run_tasks, usable_cores
from carpm.base.progress import showing, track
from carpm.base.qr import back_substitute, centred, cholesky_or_nan, orthonormal, qr_r
from carpm.base.types import Array, ByArea, Column, Seed, Shapes, Sparse
