# The paper's own system: flow, gyro and GPS speed at first, and then the landmarks.
# docs/paper.md names each departure from the text.
/**:
  ros__parameters:
    tracker.features: 100
    tracker.min_rate: 5.0
    egomotion.mode: flow
    observer.birth_parallax: 7.0
    map.dense: false
