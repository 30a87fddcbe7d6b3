#!/bin/sh
# A nightly cleaning job with a quality gate. It prints nothing when all is well, so cron mails only trouble.
#
#   15 2 * * *  /opt/jobs/nightly.sh /data/readings.zarr /data/cleaned temperature
#
# Each night cleans what is new in the source, or was rewritten, and adds it to FOLDER/latest.zarr. A batch that
# fails the gate is held back. docs/nightly.md says more. Cron's PATH must lead to `itrim`.
set -u

source=$1 folder=$2 target=$3
mkdir -p "$folder"

# A job that was killed is finished by the next one.
itrim clean "$source" "$folder/cleaned.zarr" --incremental --target "$target" --drop \
    --max-outlier-fraction "${MAX_OUTLIER_FRACTION:-0.1}" --max-missing-fraction "${MAX_MISSING_FRACTION:-0.5}" \
    --json >"$folder/$(date +%FT%H%M%S).json"
status=$?

case $status in
0) ln -sfn cleaned.zarr "$folder/latest.zarr" ;;
3) echo "Too many outliers, or another fault above. To see more: itrim report $folder/cleaned.zarr report.html" >&2 ;;
*) echo "Cleaning $source failed with status $status." >&2 ;;
esac
exit $status
