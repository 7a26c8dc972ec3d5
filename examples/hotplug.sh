#!/bin/sh
# Say so whenever a camera comes or goes, and save a picture from each one that comes. Needs jq.
v4l2dctl monitor --json --present |
    jq --unbuffered --raw-output '"\(.event) \(.id) \(.name)"' |
    while read -r event id name; do
        case $event in
        added) printf '%s is here\n' "$name" && v4l2dctl snapshot "$id" -o "$id.jpg" ;;
        removed) printf '%s is gone\n' "$name" ;;
        esac
    done
