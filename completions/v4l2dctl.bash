# bash completion for v4l2dctl. The command itself works out the candidates.
_v4l2dctl() {
    local line=${COMP_LINE:0:COMP_POINT} candidate
    COMPREPLY=()
    while IFS= read -r candidate; do
        # bash splits words at "=" and ":", and replaces only the last piece.
        [[ ${line##* } == *[=:]* ]] && candidate=${candidate##*[=:]}
        [[ $candidate == *= ]] && compopt -o nospace 2>/dev/null
        printf -v candidate %q "$candidate"
        COMPREPLY+=("$candidate")
    done < <(v4l2dctl __complete "$line" 2>/dev/null)
}
complete -o default -F _v4l2dctl v4l2dctl
