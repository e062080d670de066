uint32 MESSAGE_VERSION = 1
uint64 timestamp
uint64 timestamp_sample
uint8 id
uint8 source
float64 lat
float64 lon
float32 alt
float32 eph
float32 epv
uint8 lat_lon_reset_counter
