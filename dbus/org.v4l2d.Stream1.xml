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

    <!--
      `running`; `waiting` for the camera, its signal or the end of sleep; or `blocked` by a kill switch or
      because its user left the seat.
    -->
    <property name="State" type="s" access="read"/>

    <!-- How the daemon gets the frames from the driver: `userptr`, `mmap` or `read`. -->
    <property name="Io" type="s" access="read"/>

    <!-- `file` for a camera file's reader, `pipewire` or `loopback` if the client says it is that bridge, else empty. -->
    <property name="Via" type="s" access="read">
      <annotation name="org.freedesktop.DBus.Property.EmitsChangedSignal" value="const"/>
    </property>
    <!-- How many frames the client has been given. Not signalled. -->
    <property name="Frames" type="t" access="read">
      <annotation name="org.freedesktop.DBus.Property.EmitsChangedSignal" value="false"/>
    </property>

    <!-- How many it has missed, because it was slow or they were corrupt. Not signalled. -->
    <property name="Dropped" type="t" access="read">
      <annotation name="org.freedesktop.DBus.Property.EmitsChangedSignal" value="false"/>
    </property>

    <!-- The rate at which the client has been given frames over the last 3 s. Not signalled. -->
    <property name="MeasuredFps" type="d" access="read">
      <annotation name="org.freedesktop.DBus.Property.EmitsChangedSignal" value="false"/>
    </property>

    <!-- Empty, until the stream is about to end as `failed`. Then it gives the cause. -->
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

    <!-- The id of its desktop application, such as `org.gnome.Snapshot`, from its cgroup or sandbox. It may be empty. -->
    <property name="AppId" type="s" access="read">
      <annotation name="org.freedesktop.DBus.Property.EmitsChangedSignal" value="const"/>
    </property>

    <!-- Ends the stream. Anyone but its owner needs the `administer` action. -->
    <method name="Close">
      <annotation name="org.v4l2d.Access" value="none"/>
    </method>

    <!--
      Sent to the caller of `Capture` alone. The reason is `complete`, `closed`, `denied`, `disconnected`,
      `format-changed`, `protocol-error`, `shutdown` or `failed`.
    -->
    <signal name="Ended">
      <arg name="reason" type="s"/>
    </signal>
  </interface>
</node>
