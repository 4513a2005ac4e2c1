#!/bin/sh
# The report's browser test needs Chromium or Chrome. Installs it where that takes no password.
set -u

[ -n "${CHROMIUM:-}" ] && exit 0
for name in chromium chromium-browser google-chrome; do
    command -v "$name" >/dev/null && exit 0
done
if [ "$(id -u)" -eq 0 ] && command -v apt-get >/dev/null; then
    echo "Installing Chromium." >&2
    apt-get update -qq && apt-get install -y -qq --no-install-recommends chromium fonts-dejavu-core >/dev/null && exit 0
fi
echo "The browser test needs Chromium or Chrome. Put one on the PATH, or set CHROMIUM to its program." >&2
exit 1
