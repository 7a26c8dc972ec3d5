<!DOCTYPE node PUBLIC "-//freedesktop//DTD D-BUS Object Introspection 1.0//EN"
  "http://www.freedesktop.org/standards/dbus/1.0/introspect.dtd">
<node>
  <!-- The daemon, at `/org/v4l2d`. The same object is the `org.freedesktop.DBus.ObjectManager` of all others. -->
  <interface name="org.v4l2d.Manager1">
    <!-- The daemon's version. -->
    <property name="Version" type="s" access="read">
      <annotation name="org.freedesktop.DBus.Property.EmitsChangedSignal" value="const"/>
    </property>

    <!-- The [default device](identity.md#the-default-device), or `/`. -->
    <property name="DefaultDevice" type="o" access="read"/>

    <!-- The `Sharing` of each camera, present or future, that has no setting of its own. -->
    <property name="DefaultSharing" type="s" access="read"/>

    <!-- Whether the kill switch for all cameras is on. -->
    <property name="Blocked" type="b" access="read"/>

    <!--
      Finds a device by a [selector](identity.md#names-and-selectors), such as `default`, an id, an alias or a `/dev`
      path. `NotFound` and `Ambiguous` list the candidates.
    -->
    <method name="FindDevice">
      <annotation name="org.v4l2d.Access" value="none"/>
      <arg name="selector" type="s" direction="in"/>
      <arg name="device" type="o" direction="out"/>
    </method>

    <!--
      Adds a virtual camera that belongs to the caller, and returns once its files are there. The options are `width`
      and `height` (default 1280×720), `fps` (30), `transient b` (it goes with the caller's connection, and is not
      remembered), `everyone b` (others may watch) and `owner u` (another uid). The last two need `administer`. A name
      that is taken, or looks like one, is an `InvalidArgument`.
    -->
    <method name="AddVirtual">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="name" type="s" direction="in"/>
      <arg name="options" type="a{sv}" direction="in"/>
      <arg name="device" type="o" direction="out"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.In1" value="QVariantMap"/>
    </method>

    <!--
      Removes a virtual camera, for its owner and root. To its streams that is an unplug. Its settings go too, unless
      it is transient.
    -->
    <method name="RemoveVirtual">
      <annotation name="org.v4l2d.Access" value="none"/>
      <arg name="device" type="o" direction="in"/>
    </method>

    <!--
      Like `FindDevice`, and also returns the properties of the device, of its nodes and of this object, in the form of
      `GetManagedObjects`. Its cost does not grow with the number of devices.
    -->
    <method name="DescribeDevice">
      <annotation name="org.v4l2d.Access" value="none"/>
      <arg name="selector" type="s" direction="in"/>
      <arg name="device" type="o" direction="out"/>
      <arg name="objects" type="a{oa{sa{sv}}}" direction="out"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.Out1"
                  value="QMap&lt;QDBusObjectPath,QMap&lt;QString,QVariantMap&gt;&gt;"/>
    </method>

    <!-- Sets and remembers the default device. An empty selector returns to the automatic choice. -->
    <method name="SetDefaultDevice">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="selector" type="s" direction="in"/>
    </method>

    <!--
      Sets and remembers `DefaultSharing`, and returns as `SetSharing` does. `SetSharing("off")` counts as a camera's
      own setting only while the default is not `off`.
    -->
    <method name="SetDefaultSharing">
      <annotation name="org.v4l2d.Access" value="administer"/>
      <arg name="mode" type="s" direction="in"/>
    </method>

    <!--
      Sets and remembers the [kill switch](privacy.md). Turning it on returns once the cameras are closed. If one
      hangs, the call gives `Timeout`, and the switch is still on.
    -->
    <method name="SetBlocked">
      <annotation name="org.v4l2d.Access" value="administer"/>
      <arg name="blocked" type="b" direction="in"/>
    </method>

    <!--
      The [rules](privacy.md#rules-for-programs) that bind the caller, or all for an administrator: `program s`,
      `device s` (an id, or empty), `rule s`, and `uid u` unless it binds everyone.
    -->
    <method name="ListRules">
      <annotation name="org.v4l2d.Access" value="none"/>
      <arg name="rules" type="aa{sv}" direction="out"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.Out0" value="QList&lt;QVariantMap&gt;"/>
    </method>

    <!--
      Sets and remembers a rule. It binds the caller's programs, or everyone's if the caller may `administer` with no
      password. `program` is a process name, an application id or `*`. `device` is a selector, or empty for all.
      `rule` is `allow`, `deny`, or empty to remove it. Returns once the denied streams have ended.
    -->
    <method name="SetRule">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="program" type="s" direction="in"/>
      <arg name="device" type="s" direction="in"/>
      <arg name="rule" type="s" direction="in"/>
    </method>

    <!-- Somebody's rules have changed. -->
    <signal name="RulesChanged"/>

    <!--
      A capture or snapshot was refused. `details` has `ClientName`, `ClientPid`, `ClientUid` and `AppId` as in
      `Stream1`, and `Reason s`: `rule` or `blocked`.
    -->
    <signal name="CaptureDenied">
      <arg name="device" type="o"/>
      <arg name="details" type="a{sv}"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.Out1" value="QVariantMap"/>
    </signal>

    <!-- Drops the alias and settings of a device, present or not. The camera keeps its values. -->
    <method name="Forget">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="selector" type="s" direction="in"/>
    </method>

    <!--
      The present and remembered devices, by name: `id s`, `name s` (empty if never seen), `alias s`, `present b`,
      `remembered b` and `sharing s`.
    -->
    <method name="ListKnown">
      <annotation name="org.v4l2d.Access" value="none"/>
      <arg name="devices" type="aa{sv}" direction="out"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.Out0" value="QList&lt;QVariantMap&gt;"/>
    </method>

    <!--
      Moves the alias and [settings](settings.md) of `source` to `target`. Either may be absent. Sharing moves only if
      the caller may `administer`.
    -->
    <method name="MoveSettings">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="source" type="s" direction="in"/>
      <arg name="target" type="s" direction="in"/>
    </method>

    <!-- The settings of all remembered devices, as JSON. -->
    <method name="ExportSettings">
      <annotation name="org.v4l2d.Access" value="capture"/>
      <arg name="json" type="s" direction="out"/>
    </method>

    <!-- `ExportSettings` for one device, present or not. -->
    <method name="ExportDeviceSettings">
      <annotation name="org.v4l2d.Access" value="capture"/>
      <arg name="selector" type="s" direction="in"/>
      <arg name="json" type="s" direction="out"/>
    </method>

    <!--
      [Imports](settings.md#export-and-import) all of the settings or none. A change of `sharing`, `twins` or `rules`
      that are not the caller's own also needs `administer`.
    -->
    <method name="ImportSettings">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="json" type="s" direction="in"/>
    </method>

    <!--
      Sends a leading part of the `data` of this connection's next `ImportCompressedSettings` or `PreviewImport`.
      Parts are joined in order, and dropped a minute after the first.
    -->
    <method name="SendSettingsPart">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="data" type="ay" direction="in">
        <annotation name="org.gtk.GDBus.C.ForceGVariant" value="true"/>
      </arg>
    </method>

    <!-- A dry run of `ImportCompressedSettings`. `json` is the export that would result. -->
    <method name="PreviewImport">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="data" type="ay" direction="in">
        <annotation name="org.gtk.GDBus.C.ForceGVariant" value="true"/>
      </arg>
      <arg name="json" type="s" direction="out"/>
      <arg name="needs_administrator" type="b" direction="out"/>
    </method>

    <!-- `ImportSettings` for up to 5 MiB of text, compressed with gzip to fit the 32 KiB of a call. -->
    <method name="ImportCompressedSettings">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="data" type="ay" direction="in">
        <annotation name="org.gtk.GDBus.C.ForceGVariant" value="true"/>
      </arg>
    </method>
  </interface>
</node>
