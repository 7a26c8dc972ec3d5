<!DOCTYPE node PUBLIC "-//freedesktop//DTD D-BUS Object Introspection 1.0//EN"
  "http://www.freedesktop.org/standards/dbus/1.0/introspect.dtd">
<node>
  <!-- Capturing video, and choosing the node's input, TV standard and timings. -->
  <interface name="org.v4l2d.VideoCapture1">
    <!--
      Starts a stream, which lasts until the descriptor is closed. It gets what it would get with the camera to
      itself; [Sizes, rates and modes](modes.md) has the rules and their exceptions. All options are optional, and a
      number may have any numeric type.

      | Option | Type | Meaning |
      | - | - | - |
      | `format` | `s` | A FourCC in any letter case, or a name such as `mjpeg`, `rgb24` or `i420`. Always honoured |
      | `width`, `height`, `fps` | number | The camera's nearest mode is used. The default is the largest size that runs at 24 fps or more. A rate below the camera's slowest is made by skipping frames |
      | `exact` | `b` | Give exactly that size, by cropping and scaling. Give exactly that rate too, if the camera is fast enough |
      | `native` | `b` | Give the camera's own frames in the nearest mode, and never convert them. `Busy` if other streams need another mode |
      | `frames` | number | End after this many |
      | `transport` | `s` | `pipe` (default), `shared` or `dmabuf` |
      | `io` | `s` | `auto` (default), `mmap`, `userptr` or `read`. It applies to the client that starts the camera |
      | `reconnect` | `b` | Wait out an unplug instead of ending |
      | `flip` | `s` | `horizontal`, `vertical` or `both` |
      | `rotate` | number | 90, 180 or 270 degrees clockwise, after any flip |
      | `align` | `b` | If frames are skipped for `fps`, take the first of each period of the monotonic clock, as other aligned streams do |
      | `queue` | number | How many frames the client may have waiting or held, 1 to 8 (default 4) |
      | `encoding`, `range` | `s` | The matrix and the range of a Y'CbCr format, with the values below. They cost a conversion if the camera's differ |
      | `via` | `s` | `pipewire` or `loopback`, from those bridges. It is only shown |

      The format holds until the stream ends.

      | Key | Type | Meaning |
      | - | - | - |
      | `format` | `s` | The FourCC |
      | `width`, `height` | `u` | In pixels |
      | `fps` | `d` | 0 if the driver does not say |
      | `frame-size` | `u` | In bytes; 0 if compressed |
      | `bytes-per-line` | `au` | Of each colour plane |
      | `transport` | `s` | As asked |
      | `converted` | `b` | Whether the daemon makes these frames from others, as the stream begins |
      | `untouched` | `b` | Whether the [software controls](controls.md#software-controls) pass it by: with `native`, with `dmabuf`, and in a format that conversion cannot make, such as H.264 |
      | `field` | `s` | The field order, such as `none` or `interlaced` |
      | `colorspace` | `s` | Such as `srgb` or `rec709` |
      | `encoding` | `s` | The Y'CbCr matrix: `bt601`, `bt709`, `bt2020` or `smpte240m`. Empty for RGB and grey |
      | `range` | `s` | `full` or `limited` |
      | `sample-aspect` | `(uu)` | The width of a pixel over its height: 59/54 for PAL at 720×576 |
      | `field-order` | `s` | `progressive`, `top-first` or `bottom-first`, for these frames and this TV standard |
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
      Takes one picture, also while others stream. It waits for a lit frame, for up to 2 s from the
      camera's first. A PNG keeps values of more than 8 bits, and a JPEG spreads them from black to white.
      The option `type` is `jpeg` (default) or `png`, and a JPEG's `quality` is 1 to 100 (default 80).
      `width`, `height`, `exact`, `flip` and `rotate` are as for `Capture`. With no size, a running camera stays in
      its mode. `format`, `fps` and `io` choose the mode of a camera that is not running. The result has `type`,
      `width`, `height`, `sample-aspect` and `field-order`.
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
      The camera's own formats on the current input, each with `format s`, `description s`, `compressed b` and
      `sizes aa{sv}`. A size has `width` and `height`, or is a range with `min-`, `max-` and `step-` forms of
      both. It has `rates ad`, or is a range with `min-fps`, `max-fps` and `interval-step` (in seconds, 0 if
      continuous). `sideways b` says that the software control `rotate` swaps the sides for all but `untouched` streams.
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

    <!-- What the camera runs in: `format s`, `width u`, `height u` and `fps d`. Empty while it is off. -->
    <property name="Mode" type="a{sv}" access="read">
      <annotation name="org.qtproject.QtDBus.QtTypeName" value="QVariantMap"/>
    </property>

    <!-- What the driver was set to when v4l2d last queried it: `format s`, `width u` and `height u`. It may be empty. -->
    <property name="DefaultFormat" type="a{sv}" access="read">
      <annotation name="org.qtproject.QtDBus.QtTypeName" value="QVariantMap"/>
    </property>

    <!-- `ListFormats` has another answer now, as after a change of input, standard or timings, or a quarter turn. -->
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
      Of a digital input: `name s`, `width u`, `height u`, `interlaced b`, `pixel-clock t` and `fps d`. Empty
      on other inputs.
    -->
    <property name="Timings" type="a{sv}" access="read">
      <annotation name="org.qtproject.QtDBus.QtTypeName" value="QVariantMap"/>
    </property>

    <!-- The timings that the current input takes, in the form of `Timings`. -->
    <method name="ListTimings">
      <annotation name="org.v4l2d.Access" value="capture"/>
      <arg name="timings" type="aa{sv}" direction="out"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.Out0" value="QList&lt;QVariantMap&gt;"/>
    </method>

    <!--
      Sets timings by name, such as `1920x1080p60`, or detects them with `auto`. A capture follows the source
      by itself wherever the driver can detect it.
    -->
    <method name="SetTimings">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="name" type="s" direction="in"/>
    </method>
  </interface>
</node>
