# Every parameter of release 3c5ae14.
/**:
  ros__parameters:
    baro.time_offset: 0.0
    camera.calibration: ''
    camera.lens_correction: [0.00197, 0.00151, 0.00164, -0.00087, 0.0001, -0.00096, 0.00042, -0.00063,
      -0.00017, -0.0002, 4.0e-05, 0.0, 0.0]
    camera.mask: ''
    camera.mount: [0.15, 0.0, -0.05, -0.127, 69.845, 0.004]
    camera.readout: -0.0001
    camera.rectified: false
    camera.rescale: false
    camera.time_offset: 0.0005
    disco.address: 0.0.0.0
    disco.field_of_view: [78.0, 49.0]
    disco.port: 55004
    egomotion.keyframes: 16
    egomotion.landmarks: 20
    egomotion.max_wait: 0.3
    egomotion.mode: auto
    frames.base: base_link
    frames.map: map
    frames.odom: odom
    gps.origin: [47.4, 8.5, 420.0]
    gps.position_noise: 1.5
    gps.refuse: true
    gps.time_offset: 0.0
    gps.velocity_frame: enu
    gps.velocity_noise: 0.12
    gps.velocity_time_offset: 0.0
    imu.accel_noise: 0.003
    imu.accel_scale: 1.0
    imu.accel_walk: 0.0008
    imu.axes: frd
    imu.gyro_noise: 0.0002
    imu.gyro_scale: 1.0
    imu.gyro_walk: 3.0e-05
    imu.world: enu
    map.dense: true
    map.load: ''
    map.places: 300
    map.recognise: true
    observer.alpha: 0.5
    observer.birth_parallax: 12.0
    observer.follow_time: 1.0
    observer.gains: birth
    observer.integration: exact
    observer.k: 5.0
    observer.map_points: 200000
    observer.pose_correction: weighted
    observer.velocity: egomotion
    output.autopilot: true
    output.log_period: 0.0
    output.map_folder: .
    output.map_period: 2.0
    output.map_points: 50000
    output.route: odometry
    output.tf: true
    player.loop: false
    player.rate: 1.0
    player.recording: ''
    player.telemetry: ''
    topics.accel: ''
    topics.autopilot: /mavros/odometry/out
    topics.autopilot_pose: /mavros/local_position/pose
    topics.baro: /mavros/imu/static_pressure
    topics.camera_info: camera_info
    topics.fix: /mavros/global_position/raw/fix
    topics.gps_input: /mavros/gps_input/gps_input
    topics.gps_raw: /mavros/gpsstatus/gps1/raw
    topics.image: image
    topics.imu: /mavros/imu/data_raw
    topics.odometry: odometry
    topics.types: standard
    topics.velocity: /mavros/global_position/raw/gps_vel
    tracker.features: 120
    tracker.max_pixels: 600000
    tracker.max_rate: 1000.0
    tracker.window: 16
