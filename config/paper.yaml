# The paper's flight set-up as written, for comparison. It does not hold depth at flying height.
/**:
  ros__parameters:
    egomotion.mode: flow
    observer.gains: fixed
    observer.birth_parallax: 0.0
    observer.integration: euler
    observer.pose_correction: uniform
    observer.velocity: landmarks
    observer.follow_time: 0.0
