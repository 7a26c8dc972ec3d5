<!DOCTYPE node PUBLIC "-//freedesktop//DTD D-BUS Object Introspection 1.0//EN"
  "http://www.freedesktop.org/standards/dbus/1.0/introspect.dtd">
<node>
  <!-- On each device whose `Kind` is `virtual`. `Manager1.AddVirtual` makes one. -->
  <interface name="org.v4l2d.VirtualCamera1">
    <!-- The uid that may feed, watch and remove it. root may too. -->
    <property name="Owner" type="u" access="read">
      <annotation name="org.freedesktop.DBus.Property.EmitsChangedSignal" value="const"/>
    </property>

    <!-- Whether all who may `capture` may watch it. -->
    <property name="Everyone" type="b" access="read">
      <annotation name="org.freedesktop.DBus.Property.EmitsChangedSignal" value="const"/>
    </property>

    <!-- Whether it goes with the connection that added it. -->
    <property name="Transient" type="b" access="read">
      <annotation name="org.freedesktop.DBus.Property.EmitsChangedSignal" value="const"/>
    </property>

    <!-- The width that it was added with. -->
    <property name="Width" type="u" access="read">
      <annotation name="org.freedesktop.DBus.Property.EmitsChangedSignal" value="const"/>
    </property>

    <!-- The height that it was added with. -->
    <property name="Height" type="u" access="read">
      <annotation name="org.freedesktop.DBus.Property.EmitsChangedSignal" value="const"/>
    </property>

    <!-- The rate that it was added with. -->
    <property name="Fps" type="d" access="read">
      <annotation name="org.freedesktop.DBus.Property.EmitsChangedSignal" value="const"/>
    </property>

    <!-- Whether a program feeds it now. -->
    <property name="HasProducer" type="b" access="read"/>

    <!-- The producer's end of the source protocol, for the owner and root. A second producer gets `Busy`. -->
    <method name="Feed">
      <annotation name="org.v4l2d.Access" value="none"/>
      <arg name="options" type="a{sv}" direction="in"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.In0" value="QVariantMap"/>
      <arg name="descriptor" type="h" direction="out"/>
      <arg name="details" type="a{sv}" direction="out"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.Out1" value="QVariantMap"/>
      <annotation name="org.gtk.GDBus.C.UnixFD" value="true"/>
    </method>
  </interface>
</node>
