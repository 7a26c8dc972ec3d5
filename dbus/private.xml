<!DOCTYPE node PUBLIC "-//freedesktop//DTD D-BUS Object Introspection 1.0//EN"
  "http://www.freedesktop.org/standards/dbus/1.0/introspect.dtd">
<node>
  <!-- For v4l2d's own bridge, at `/org/v4l2d`. It is no public interface, and may change in any release. -->
  <interface name="org.v4l2d.Delegation">
    <!-- The caller's next call counts as this process's. Only the owner of `org.v4l2d.Bridge` may call it. -->
    <method name="ActFor">
      <annotation name="org.v4l2d.Access" value="none"/>
      <arg name="pid" type="u" direction="in"/>
      <arg name="start_time" type="t" direction="in"/>
      <arg name="uid" type="u" direction="in"/>
      <arg name="name" type="s" direction="in"/>
      <arg name="groups" type="au" direction="in"/>
    </method>
    <!-- Fails unless the caller may capture. It wakes no camera. A bridge that still runs after an upgrade calls it. -->
    <method name="CheckAccess">
      <annotation name="org.v4l2d.Access" value="capture"/>
    </method>
    <!-- The same, and it also fails unless the caller may watch the device with this id. -->
    <method name="CheckDeviceAccess">
      <annotation name="org.v4l2d.Access" value="capture"/>
      <arg name="device" type="s" direction="in"/>
    </method>
  </interface>
</node>
