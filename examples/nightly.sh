#!/bin/sh
# A nightly cleaning job with a quality gate. It prints nothing when all is well, so cron mails only trouble.
#
#   15 2 * * *  /opt/jobs/nightly.sh /data/readings.zarr /data/cleaned temperature
#
# The first night fits a model and saves it. Later nights apply that model, so that a bad night cannot
# teach the fit that bad is normal. Delete model.json to fit again. Cron's PATH must lead to `itrim`.
set -u

source=$1 folder=$2 target=$3
limit=${MAX_OUTLIER_FRACTION:-0.1}
night=$(date +%F)
mkdir -p "$folder"
# A second run in one day must not write over what is published, as it may fail the gate.
if [ "$(readlink "$folder/latest.zarr")" = "$night.zarr" ]; then night=${night}_again; fi

if [ -f "$folder/model.json" ]; then
    set -- --model "$folder/model.json"
else
    set -- --target "$target" --save "$folder/candidate.json"
fi

# A job that was killed resumes when this runs again on the same day.
itrim clean "$source" "$folder/$night.zarr" "$@" --drop --overwrite \
    --max-outlier-fraction "$limit" --json >"$folder/$night.json"
status=$?

case $status in
0)
    # Only a night that passed the gate is published, and only its model is adopted.
    if [ "$1" = --target ]; then mv "$folder/candidate.json" "$folder/model.json"; fi
    ln -sfn "$night.zarr" "$folder/latest.zarr"
    ;;
3) echo "Too many outliers. To look at them: itrim report $folder/$night.zarr $night.html" >&2 ;;
*) echo "Cleaning $source failed with status $status." >&2 ;;
esac
exit $status
