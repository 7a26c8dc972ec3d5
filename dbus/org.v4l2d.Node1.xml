<!DOCTYPE node PUBLIC "-//freedesktop//DTD D-BUS Object Introspection 1.0//EN"
  "http://www.freedesktop.org/standards/dbus/1.0/introspect.dtd">
<node>
  <!--
    One file in `/dev`, at `/org/v4l2d/devices/<Id>/<kind><n>`, where `<n>` counts from 0 within the device. The
    object also has whichever of `VideoCapture1`, `Crop1`, `Controls1` and `Tuner1` apply.
  -->
  <interface name="org.v4l2d.Node1">
    <!-- Its device. -->
    <property name="Device" type="o" access="read"/>

    <!-- Its path in `/dev`, which may differ at the next plug. Empty for a virtual or libcamera camera. -->
    <property name="Path" type="s" access="read"/>

    <!-- Where root finds the kernel's node: `Path`, unless a camera file covers that. -->
    <property name="RealPath" type="s" access="read"/>

    <!-- `capture`, `output`, `m2m`, `metadata`, `vbi`, `radio`, `sdr`, `touch`, `subdev`, `media` or `other`. -->
    <property name="Kind" type="s" access="read"/>

    <!-- As the node reports it. -->
    <property name="Driver" type="s" access="read"/>

    <!-- As the node reports it; of a media node, the model. -->
    <property name="Card" type="s" access="read"/>

    <!-- As the node reports it. -->
    <property name="BusInfo" type="s" access="read"/>

    <!-- The driver's version. -->
    <property name="Version" type="s" access="read"/>

    <!-- Of this node alone. The bit 0x02000000 is `asyncio`, and from Linux 6.12 on also `edid`. -->
    <property name="Capabilities" type="as" access="read"/>

    <!-- The same as raw bits. -->
    <property name="CapabilityFlags" type="u" access="read"/>

    <!-- Whether it gives an infrared picture. -->
    <property name="Infrared" type="b" access="read"/>

    <!-- Why it could not be queried, and what to do. -->
    <property name="Error" type="s" access="read"/>

    <!-- The camera's faults that v4l2d has met since the plug, each with its workaround. -->
    <property name="Quirks" type="as" access="read"/>
  </interface>
</node>
