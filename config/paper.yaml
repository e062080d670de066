# The paper's own system: flow, gyro and GPS speed at first, and then the landmarks alone.
# docs/design.md names each departure from the text.
/**:
  ros__parameters:
    tracker.features: 64
    tracker.max_pixels: 150000
    egomotion.mode: flow
    observer.velocity: landmarks
    observer.follow_time: 0.0
    map.dense: false
