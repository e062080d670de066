"""The executables. Signals are caught before the slow imports, so that each ends cleanly."""

import gc
import importlib
import sys
import traceback

from vslam_observer_ros.errors import InputError, printable
from vslam_observer_ros.nodes.processes import stop_requests
from vslam_observer_ros.threads import start_with_one_blas_thread

REFUSED, _CRASHED = 1, 70  # exit statuses; only after the second is a new start worth trying


def _run(name: str) -> int:
    start_with_one_blas_thread()
    with stop_requests() as signals:
        try:
            import rclpy
            from rclpy.signals import SignalHandlerOptions

            node_class = getattr(
                importlib.import_module(f"vslam_observer_ros.nodes.{name}"), f"{name.title()}Node"
            )
        except ImportError as error:
            print(
                f"error: {name}_node needs {error.name}: source ROS 2, and see docs/install.md",
                file=sys.stderr,
            )
            return REFUSED
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
        try:
            node = node_class()
            gc.freeze()  # or a full collection would stall a frame to look through every module
            while not signals and node.work():
                pass
            node.finish()
            node.destroy_node()
        except InputError as error:
            print(f"error: {printable(str(error))}", file=sys.stderr)
            return REFUSED
        except Exception:
            traceback.print_exc()
            return _CRASHED
        finally:
            rclpy.try_shutdown()
    return 0


def tracker() -> int:
    """``tracker_node``."""
    return _run("tracker")


def egomotion() -> int:
    """``egomotion_node``."""
    return _run("egomotion")


def observer() -> int:
    """``observer_node``."""
    return _run("observer")


def player() -> int:
    """``player_node``."""
    return _run("player")


def disco() -> int:
    """``disco_node``."""
    return _run("disco")


if __name__ == "__main__":
    sys.exit(_run(sys.argv[1]))
