std_msgs/Header header
bool connected
bool armed
