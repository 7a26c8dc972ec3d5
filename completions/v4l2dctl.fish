# fish completion for v4l2dctl. The command itself works out the candidates.
complete -c v4l2dctl -f -a '(v4l2dctl __complete (commandline -cp | string collect) 2>/dev/null)'
complete -c v4l2dctl -s o -l output -r -F -n '__fish_seen_subcommand_from capture snapshot export'
complete -c v4l2dctl -F -n '__fish_seen_subcommand_from import'
