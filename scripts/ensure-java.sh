#!/bin/sh
# Spark needs Java 17 or later. Installs it where that takes no password, and otherwise prints the command.
set -u

has_java() {
    version=$("${JAVA_HOME:+$JAVA_HOME/bin/}java" -version 2>&1 | sed -n 's/.*version "\([0-9]*\).*/\1/p' | head -n 1)
    [ "${version:-0}" -ge 17 ]
}

has_java && exit 0
echo "Spark needs Java 17 or later, and none was found." >&2

as_root=""
[ "$(id -u)" -eq 0 ] || as_root="sudo "
if command -v apt-get >/dev/null; then
    package=openjdk-17-jre-headless
    grep -qs trixie /etc/os-release && package=openjdk-21-jre-headless
    install="${as_root}apt-get update -qq && ${as_root}apt-get install -y -qq $package"
elif command -v dnf >/dev/null; then
    install="${as_root}dnf install -y java-21-openjdk-headless"
elif command -v brew >/dev/null; then
    as_root=""
    install="brew install openjdk@17 && brew link --force openjdk@17"
else
    echo "Install it, for example with: conda install -c conda-forge openjdk=17" >&2
    exit 1
fi

if [ -z "$as_root" ] || sudo -n true 2>/dev/null; then
    echo "Installing it with: $install" >&2
    sh -c "$install" >&2 && has_java && exit 0
fi
echo "Install it with: $install" >&2
[ -z "${JAVA_HOME:-}" ] || echo "Then unset JAVA_HOME, or point it at the new Java." >&2
exit 1
