<!DOCTYPE node PUBLIC "-//freedesktop//DTD D-BUS Object Introspection 1.0//EN"
  "http://www.freedesktop.org/standards/dbus/1.0/introspect.dtd">
<node>
  <!-- A TV, radio or SDR tuner. Frequencies are in Hz. -->
  <interface name="org.v4l2d.Tuner1">
    <!-- `name s`, `type s`, `min-frequency t`, `max-frequency t`, `frequency t`, and `signal d` from 0 to 1. -->
    <method name="GetTuner">
      <annotation name="org.v4l2d.Access" value="capture"/>
      <arg name="tuner" type="a{sv}" direction="out"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.Out0" value="QVariantMap"/>
    </method>

    <!-- Tunes, and returns the frequency that the driver took. -->
    <method name="SetFrequency">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="wanted" type="t" direction="in"/>
      <arg name="taken" type="t" direction="out"/>
    </method>
  </interface>
</node>
