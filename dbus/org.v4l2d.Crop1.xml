<!DOCTYPE node PUBLIC "-//freedesktop//DTD D-BUS Object Introspection 1.0//EN"
  "http://www.freedesktop.org/standards/dbus/1.0/introspect.dtd">
<node>
  <!-- The crop of the current input and standard. A rectangle is left, top, width and height. -->
  <interface name="org.v4l2d.Crop1">
    <!-- Whether the driver reports crop limits for capture. If not, the rectangles are zeros. -->
    <property name="Available" type="b" access="read"/>

    <!-- Whether the driver can crop. USB webcams report limits, but cannot. -->
    <property name="Settable" type="b" access="read"/>

    <!-- The largest area that can be captured. -->
    <property name="Bounds" type="(iiuu)" access="read">
      <annotation name="org.qtproject.QtDBus.QtTypeName" value="std::tuple&lt;int,int,uint,uint&gt;"/>
    </property>

    <!-- The whole picture. -->
    <property name="Default" type="(iiuu)" access="read">
      <annotation name="org.qtproject.QtDBus.PropertyGetter" value="defaultRectangle"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName" value="std::tuple&lt;int,int,uint,uint&gt;"/>
    </property>

    <!-- The area that is captured now. -->
    <property name="Current" type="(iiuu)" access="read">
      <annotation name="org.qtproject.QtDBus.QtTypeName" value="std::tuple&lt;int,int,uint,uint&gt;"/>
    </property>

    <!-- A pixel's height over its width, as the kernel gives it: 54/59 for PAL. -->
    <property name="PixelAspect" type="(uu)" access="read">
      <annotation name="org.qtproject.QtDBus.QtTypeName" value="std::pair&lt;uint,uint&gt;"/>
    </property>

    <!-- `bounds`, `default` and `pixel-aspect` for each of `capture`, `output` and `overlay` that has limits. -->
    <property name="ByType" type="a{sa{sv}}" access="read">
      <annotation name="org.qtproject.QtDBus.QtTypeName" value="QMap&lt;QString,QVariantMap&gt;"/>
    </property>

    <!--
      Crops, and returns the rectangle that the driver took. It is remembered until `ResetCrop`, or until another
      input or standard changes the picture.
    -->
    <method name="SetCrop">
      <annotation name="org.v4l2d.Access" value="configure"/>
      <arg name="wanted" type="(iiuu)" direction="in"/>
      <arg name="taken" type="(iiuu)" direction="out"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.In0" value="std::tuple&lt;int,int,uint,uint&gt;"/>
      <annotation name="org.qtproject.QtDBus.QtTypeName.Out0" value="std::tuple&lt;int,int,uint,uint&gt;"/>
    </method>

    <!-- Returns to the default crop. -->
    <method name="ResetCrop">
      <annotation name="org.v4l2d.Access" value="configure"/>
    </method>
  </interface>
</node>
