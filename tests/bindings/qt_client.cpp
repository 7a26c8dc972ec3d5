// Saves a snapshot and three frames of the default camera, through qdbusxml2cpp's code only.
#include <QtDBus/QtDBus>
#include <tuple>

using Rectangle = std::tuple<int, int, uint, uint>;

QDBusArgument &operator<<(QDBusArgument &argument, const Rectangle &rectangle)
{
    argument.beginStructure();
    std::apply([&](auto... part) { (argument << ... << part); }, rectangle);
    argument.endStructure();
    return argument;
}

const QDBusArgument &operator>>(const QDBusArgument &argument, Rectangle &rectangle)
{
    argument.beginStructure();
    std::apply([&](auto &...part) { (argument >> ... >> part); }, rectangle);
    argument.endStructure();
    return argument;
}

#include "generated.cpp" // Every interface's proxy, and what moc makes of it.

static void save(const char *name, const QByteArray &content)
{
    QFile file(name);
    if (!file.open(QIODevice::WriteOnly) || file.write(content) != content.size())
        qFatal("Cannot write %s", name);
}

int main(int argc, char **argv)
{
    QCoreApplication application(argc, argv);
    qDBusRegisterMetaType<QList<QVariantMap>>();
    qDBusRegisterMetaType<Rectangle>();
    const auto bus = QDBusConnection::sessionBus();
    const auto path = org::v4l2d::Manager1("org.v4l2d", "/org/v4l2d", bus).defaultDevice().path();
    org::v4l2d::VideoCapture1 camera("org.v4l2d", path, bus);

    QVariantMap format;
    save("snapshot.png", camera.Snapshot({{"type", "png"}}, format).value());

    QDBusObjectPath stream;
    const QVariantMap options{{"format", "rgb24"}, {"width", 320}, {"height", 240}, {"frames", 3}};
    const auto descriptor = camera.Capture(options, stream, format).value();
    QFile pipe;
    if (!pipe.open(descriptor.fileDescriptor(), QIODevice::ReadOnly))
        qFatal("Capture gave no descriptor");
    save("frames.rgb", pipe.readAll());

    const auto whole = org::v4l2d::Crop1("org.v4l2d", path, bus).defaultRectangle();
    printf("%u %u %lld\n", std::get<2>(whole), std::get<3>(whole), qlonglong(camera.ListFormats().value().size()));
}
