<!DOCTYPE node PUBLIC "-//freedesktop//DTD D-BUS Object Introspection 1.0//EN"
  "http://www.freedesktop.org/standards/dbus/1.0/introspect.dtd">
<node>
  <!-- One client's capture, at `/org/v4l2d/streams/<n>`. -->
  <interface name="org.v4l2d.Stream1">
    <!-- The device, or `/` while it is unplugged. -->
    <property name="Device" type="o" access="read"/>

    <!-- The device's `Id`, also while it is unplugged. -->
    <property name="DeviceId" type="s" access="read"/>

    <!-- The node, or `/` while it is unplugged. -->
    <property name="Node" type="o" access="read"/>

    <!-- As `Capture` returned it. -->
    <property name="Format" type="a{sv}" access="read">
      <annotation name="org.qtproject.QtDBus.QtTypeName" value="QVariantMap"/>
      <annotation name="org.freedesktop.DBus.Property.EmitsChangedSignal" value="const"/>
    </property>

    <!-- The [state](protocol.md#states): `running`, `waiting` or `blocked`. -->
    <property name="State" type="s" access="read"/>

    <!-- How the daemon reads the driver: `userptr`, `mmap` or `read`. -->
    <property name="Io" type="s" access="read"/>

    <!-- `file` for a camera file's reader, `pipewire` or `loopback` if the client says it is that bridge, else empty. -->
    <property name="Via" type="s" access="read">
      <annotation name="org.freedesktop.DBus.Property.EmitsChangedSignal" value="const"/>
    </property>
    <!-- The frames given to the client. Not signalled. -->
    <property name="Frames" type="t" access="read">
      <annotation name="org.freedesktop.DBus.Property.EmitsChangedSignal" value="false"/>
    </property>

    <!-- The frames that were corrupt, or that it was too slow for. Not signalled. -->
    <property name="Dropped" type="t" access="read">
      <annotation name="org.freedesktop.DBus.Property.EmitsChangedSignal" value="false"/>
    </property>

    <!-- Its rate over the last 3 s. Not signalled. -->
    <property name="MeasuredFps" type="d" access="read">
      <annotation name="org.freedesktop.DBus.Property.EmitsChangedSignal" value="false"/>
    </property>

    <!-- The cause, set just before the stream ends as `failed`. -->
    <property name="Error" type="s" access="read"/>

    <!-- The process that called `Capture`, or that started the capture on a camera file. -->
    <property name="ClientPid" type="u" access="read">
      <annotation name="org.freedesktop.DBus.Property.EmitsChangedSignal" value="const"/>
    </property>

    <!-- Its user, who owns the stream. -->
    <property name="ClientUid" type="u" access="read">
      <annotation name="org.freedesktop.DBus.Property.EmitsChangedSignal" value="const"/>
    </property>

    <!-- Its process name. -->
    <property name="ClientName" type="s" access="read">
      <annotation name="org.freedesktop.DBus.Property.EmitsChangedSignal" value="const"/>
    </property>

    <!-- Its desktop application, such as `org.gnome.Snapshot`, if its cgroup or sandbox names one. -->
    <property name="AppId" type="s" access="read">
      <annotation name="org.freedesktop.DBus.Property.EmitsChangedSignal" value="const"/>
    </property>

    <!-- Ends the stream. Anyone but its owner needs `administer`. -->
    <method name="Close">
      <annotation name="org.v4l2d.Access" value="none"/>
    </method>

    <!-- Gives the [reason](protocol.md#reasons) to the caller of `Capture` alone. -->
    <signal name="Ended">
      <arg name="reason" type="s"/>
    </signal>
  </interface>
</node>
