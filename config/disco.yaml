# A Parrot Disco's stream. The body is the stabilised view, so it has a name of its own.
/**:
  ros__parameters:
    egomotion.mode: odometry
    frames.base: disco_view
    camera.mount: [0.0, 0.0, 0.0, 0.0, 0.0, 0.0]
    output.route: none
