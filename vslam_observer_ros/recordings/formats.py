"""Opens a recording of any format. A reader's libraries are imported only when it is needed."""

from pathlib import Path

from vslam_observer_ros.errors import InputError
from vslam_observer_ros.parameters.definition import Parameters
from vslam_observer_ros.recordings.bag import Bag, bag_files
from vslam_observer_ros.recordings.euroc import Euroc, euroc_root
from vslam_observer_ros.recordings.kitti import Kitti, is_kitti
from vslam_observer_ros.recordings.recording import Choices, Recording


def open_recording(path: Path, parameters: Parameters, choices: Choices) -> Recording:
    """The reader for a file or folder."""
    try:
        for file in (path, *choices.more):
            if not file.exists():
                raise InputError(f"{file} does not exist")
        if choices.more and (bag_files(path) or not path.is_file()):
            raise InputError("only a video can be several files; give a split bag's folder")
        if path.name == "metadata.yaml":
            path = path.parent
        if bag_files(path):
            return Bag(path, parameters, choices)
        if path.is_file():
            return _open_video(path, parameters, choices)
        if root := euroc_root(path):
            return Euroc(path, root, choices)
        if is_kitti(path):
            return Kitti(path, choices)
    except OSError as error:
        raise InputError(f"cannot read {error.filename or path}: {error.strerror}") from None
    raise InputError(
        f"{path} holds no .mcap, .db3 or .bag file, and is not a KITTI drive or a EuRoC data set"
    )


def _open_video(path: Path, parameters: Parameters, choices: Choices) -> Recording:
    from vslam_observer_ros.recordings.disco import Disco, parrot_track
    from vslam_observer_ros.recordings.logged_video import LOG_KINDS, LoggedVideo, subtitles_of
    from vslam_observer_ros.recordings.video import Video

    if path.suffix.lower() in LOG_KINDS:
        raise InputError(
            f"{path} is a log with no images; give the video, and this with --telemetry"
        )
    video = Video(path, lambda _: None)
    if choices.telemetry or choices.more or subtitles_of(video) or parrot_track(video) is None:
        return LoggedVideo(path, parameters, choices)
    return Disco(path)
