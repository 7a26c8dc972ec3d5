<!DOCTYPE node PUBLIC "-//freedesktop//DTD D-BUS Object Introspection 1.0//EN"
  "http://www.freedesktop.org/standards/dbus/1.0/introspect.dtd">
<node>
  <!--
    One piece of hardware or one virtual camera, at `/org/v4l2d/devices/<Id>`. The object also has the `VideoCapture1`, `Crop1`, `Controls1`
    and `Tuner1` of its `CaptureNode`.
  -->
  <interface name="org.v4l2d.Device1">
    <!-- A lasting id of letters, digits and underscores. -->
    <property name="Id" type="s" access="read">
      <annotation name="org.freedesktop.DBus.Property.EmitsChangedSignal" value="const"/>
    </property>

    <!-- `v4l2`, `virtual` or `libcamera`. -->
    <property name="Kind" type="s" access="read">
      <annotation name="org.freedesktop.DBus.Property.EmitsChangedSignal" value="const"/>
    </property>

    <!-- What the id is made from: `serial` or `bus_info`. -->
    <property name="KeySource" type="s" access="read">
      <annotation name="org.freedesktop.DBus.Property.EmitsChangedSignal" value="const"/>
    </property>

    <!-- A label for menus, unique among the present devices. -->
    <property name="Name" type="s" access="read"/>

    <!-- The name that a user gave it. -->
    <property name="Alias" type="s" access="read"/>

    <!-- The kernel driver. -->
    <property name="Driver" type="s" access="read"/>

    <!-- The media node's model, else the card name. -->
    <property name="Model" type="s" access="read"/>

    <!-- The serial number. -->
    <property name="Serial" type="s" access="read"/>

    <!-- Where it is attached. -->
    <property name="BusInfo" type="s" access="read"/>

    <!-- In the driver's own format. -->
    <property name="HardwareRevision" type="u" access="read"/>

    <!-- Such as `6.12.0`. -->
    <property name="DriverVersion" type="s" access="read"/>

    <!-- Of the media API. Empty without a media node. -->
    <property name="MediaVersion" type="s" access="read"/>

    <!-- Four hex digits. Empty outside USB. -->
    <property name="VendorId" type="s" access="read"/>

    <!-- In the form of `VendorId`. -->
    <property name="ProductId" type="s" access="read"/>

    <!-- Of the whole device, such as `video-capture`. Unnamed bits are in hex. -->
    <property name="Capabilities" type="as" access="read"/>

    <!-- The same as raw bits. -->
    <property name="CapabilityFlags" type="u" access="read"/>

    <!-- All its nodes. -->
    <property name="Nodes" type="ao" access="read"/>

    <!-- The node that gives the ordinary picture, or `/`. -->
    <property name="CaptureNode" type="o" access="read"/>

    <!-- The id by which libcamera's own programs know the camera. Empty for the other kinds. -->
    <property name="LibcameraId" type="s" access="read"/>

    <!-- Why a device that needs libcamera gives no picture, and what to do. Otherwise empty. -->
    <property name="Problem" type="s" access="read"/>

    <!-- `no`, `daemon` while v4l2d captures from it, or `other` while a program has a node open itself. -->
    <property name="InUse" type="s" access="read"/>

    <!--
      Sets and remembers an alias of up to 64 characters, with no slash or control character. An empty one removes it.
    -->
    <method name="SetAlias">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="alias" type="s" direction="in"/>
    </method>

    <!-- Whether this camera's own kill switch is on. -->
    <property name="Blocked" type="b" access="read"/>

    <!-- `Manager1.SetBlocked` for this camera alone. Neither switch lifts the other. -->
    <method name="SetBlocked">
      <annotation name="org.v4l2d.Access" value="administer"/>
      <arg name="blocked" type="b" direction="in"/>
    </method>

    <!-- The [sharing mode](sharing.md): `off`, `on`, `exclusive` or `in-place`. -->
    <property name="Sharing" type="s" access="read"/>
    <!-- The camera file, such as `/dev/video60`. Empty while sharing is off. -->
    <property name="SharedPath" type="s" access="read"/>
    <!-- The name under which programs list that file, if any. -->
    <property name="SharedName" type="s" access="read"/>
    <!-- Why the camera file is missing or the real nodes are still open, and what to do. -->
    <property name="SharingError" type="s" access="read"/>
    <!--
      Sets and remembers `Sharing`. Returns once the camera file is there or `SharingError` is set. The PipeWire node
      does not depend on that file.
    -->
    <method name="SetSharing">
      <annotation name="org.v4l2d.Access" value="administer"/>
      <arg name="mode" type="s" direction="in"/>
    </method>
    <!-- Its [loopback device](sharing.md#a-loopback-device), if any. -->
    <property name="LoopbackPath" type="s" access="read"/>
    <!--
      Adds or removes the loopback device, and remembers that. If none can be made, the setting stays off and the call
      gives `NotSupported`. `SetSharing("off")` removes it too.
    -->
    <method name="SetLoopback">
      <annotation name="org.v4l2d.Access" value="administer"/>
      <arg name="on" type="b" direction="in"/>
    </method>
    <!-- A virtual camera's V4L2 output file, for unchanged producers. Empty without the system service. -->
    <property name="OutputPath" type="s" access="read"/>
    <!-- Queries every node again, and libcamera if the device needs it. -->
    <method name="Refresh">
      <annotation name="org.v4l2d.Access" value="configure"/>
    </method>
  </interface>
</node>
