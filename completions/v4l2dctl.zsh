#compdef v4l2dctl
# The command itself works out the candidates.
local -a candidates
candidates=(${(f)"$(v4l2dctl __complete "${(j: :)words[1,CURRENT]}" 2>/dev/null)"})
if (( $#candidates )); then
    compadd -S '' -- ${(M)candidates:#*=}
    compadd -- ${candidates:#*=}
else
    _files
fi
