<!DOCTYPE node PUBLIC "-//freedesktop//DTD D-BUS Object Introspection 1.0//EN"
  "http://www.freedesktop.org/standards/dbus/1.0/introspect.dtd">
<node>
  <!-- Capture, and the node's input, TV standard and timings. -->
  <interface name="org.v4l2d.VideoCapture1">
    <!--
      Starts a stream, which lasts until the descriptor is closed. [Stream protocol](protocol.md) lists the options
      and the keys of the format, and says how to read the descriptor.
    -->
    <method name="Capture">
      <annotation name="org.v4l2d.Access" value="capture"/>
      <arg name="options" type="a{sv}" direction="in"/>
      <arg name="descriptor" type="h" direction="out"/>
      <arg name="stream" type="o" direction="out"/>
      <arg name="format" type="a{sv}" direction="out"/>
      <annotation name="org.gtk.GDBus.C.UnixFD" value="true"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.In0" value="QVariantMap"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.Out2" value="QVariantMap"/>
    </method>

    <!--
      Takes one picture, also while others stream. It waits for a lit frame, for up to 2 s from the camera's first.
      The option `type` is `jpeg` (default) or `png`, and a JPEG's `quality` is 1 to 100 (default 80). `width`,
      `height`, `exact`, `flip` and `rotate` are as for `Capture`. `format`, `fps` and `io` choose the mode of a
      camera that is off. The result has `type`, `width`, `height`, `sample-aspect` and `field-order`.
    -->
    <method name="Snapshot">
      <annotation name="org.v4l2d.Access" value="capture"/>
      <arg name="options" type="a{sv}" direction="in"/>
      <arg name="picture" type="ay" direction="out">
        <annotation name="org.gtk.GDBus.C.ForceGVariant" value="true"/>
      </arg>
      <arg name="format" type="a{sv}" direction="out"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.In0" value="QVariantMap"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.Out1" value="QVariantMap"/>
    </method>

    <!--
      The camera's own formats on the current input: `format s`, `description s`, `compressed b` and `sizes aa{sv}`. A
      size has `width` and `height`, or their `min-`, `max-` and `step-` forms. It has `rates ad`, or `min-fps`,
      `max-fps` and `interval-step` (in seconds, 0 if continuous). `sideways b` says that the software control
      `rotate` swaps the sides for all but `untouched` streams.
    -->
    <method name="ListFormats">
      <annotation name="org.v4l2d.Access" value="none"/>
      <arg name="formats" type="aa{sv}" direction="out"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.Out0" value="QList&lt;QVariantMap&gt;"/>
    </method>

    <!-- What `Capture` would give for these options. It changes nothing. -->
    <method name="TryFormat">
      <annotation name="org.v4l2d.Access" value="capture"/>
      <arg name="options" type="a{sv}" direction="in"/>
      <arg name="format" type="a{sv}" direction="out"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.In0" value="QVariantMap"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.Out0" value="QVariantMap"/>
    </method>

    <!--
      What the camera runs in: `format s`, `width u`, `height u` and `fps d`. Empty while it is off. Its
      `PropertiesChanged` may follow the reply to the `Capture` that has changed it.
    -->
    <property name="Mode" type="a{sv}" access="read">
      <annotation name="org.qtproject.QtDBus.QtTypeName" value="QVariantMap"/>
    </property>

    <!-- The driver's `format s`, `width u` and `height u` when v4l2d last queried it. It may be empty. -->
    <property name="DefaultFormat" type="a{sv}" access="read">
      <annotation name="org.qtproject.QtDBus.QtTypeName" value="QVariantMap"/>
    </property>

    <!-- `ListFormats` has a new answer, as after a change of input, standard, timings or rotation. -->
    <signal name="FormatsChanged">
    </signal>

    <!-- Each with `index u`, `name s`, `type s` (`camera` or `tuner`) and `status as`, such as `no-signal`. -->
    <property name="Inputs" type="aa{sv}" access="read">
      <annotation name="org.qtproject.QtDBus.QtTypeName" value="QList&lt;QVariantMap&gt;"/>
    </property>

    <!-- The index of the current input. -->
    <property name="Input" type="u" access="read"/>

    <!-- Switches to an input, and remembers it. -->
    <method name="SetInput">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="index" type="u" direction="in"/>
    </method>

    <!-- Each with `index u` and `name s`. -->
    <property name="AudioInputs" type="aa{sv}" access="read">
      <annotation name="org.qtproject.QtDBus.QtTypeName" value="QList&lt;QVariantMap&gt;"/>
    </property>

    <!-- The index of the current audio input. -->
    <property name="AudioInput" type="u" access="read"/>

    <!-- Switches to an audio input. -->
    <method name="SetAudioInput">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="index" type="u" direction="in"/>
    </method>

    <!-- The analogue standards of the current input, such as `PAL` and `NTSC`. -->
    <property name="Standards" type="as" access="read"/>

    <!-- The current standard. Empty on other inputs. -->
    <property name="Standard" type="s" access="read"/>

    <!-- Sets a standard, and remembers it. `auto` detects it, now and at every start of a capture. -->
    <method name="SetStandard">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="name" type="s" direction="in"/>
    </method>

    <!--
      Of a digital input, else empty: `name s`, `width u`, `height u`, `interlaced b`, `pixel-clock t` and `fps d`.
    -->
    <property name="Timings" type="a{sv}" access="read">
      <annotation name="org.qtproject.QtDBus.QtTypeName" value="QVariantMap"/>
    </property>

    <!-- The `Timings` that the current input takes. -->
    <method name="ListTimings">
      <annotation name="org.v4l2d.Access" value="capture"/>
      <arg name="timings" type="aa{sv}" direction="out"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.Out0" value="QList&lt;QVariantMap&gt;"/>
    </method>

    <!--
      Sets timings by name, such as `1920x1080p60`, or detects them with `auto`. A capture follows the source wherever
      the driver can detect it.
    -->
    <method name="SetTimings">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="name" type="s" direction="in"/>
    </method>
  </interface>
</node>
