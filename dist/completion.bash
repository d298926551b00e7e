# Completion for the programs of replicafs. It takes commands, flags and settings
# from the program's --help, so it fits whichever version is installed.
# shellcheck shell=bash disable=SC2154 # _init_completion sets cur, prev, words, cword and split

# Offers those lines of the input that go on from the current word. None of them is expanded.
_replicafs_offer() {
    local line
    while IFS= read -r line; do
        [[ $line && $line == "$cur"* ]] && COMPREPLY+=("$line")
    done
}

# Usage: _replicafs_listed HEADING. The first word of each entry under that heading of the help.
_replicafs_listed() {
    sed -n "/^$1/,/^\$/ s/^  \([-a-z][-a-z]*\).*/\1/p" <<<"$help"
}

# Usage: _replicafs_argument FLAG. What the help calls its value; nothing for a switch.
_replicafs_argument() {
    [[ $1 =~ ^--[a-z-]+$ ]] && sed -n "s/^  $1 \([A-Z][A-Z]*\) .*/\1/p" <<<"$help"
}

_replicafs_value() {
    case $1 in
    DIR) _filedir -d ;;
    FILE) _filedir ;;
    GOAL) _replicafs_offer < <(printf '%s\n' in-sync serving) ;;
    *'|'*) _replicafs_offer <<<"${1//|/$'\n'}" ;;
    SNAP)
        _replicafs_offer < <(timeout 2 "$program" "${state[@]}" snapshot "${given[0]-}" list \
            --json 2>/dev/null | sed -n 's/^ *"name": "\([-+.:_[:alnum:]]*\)",$/\1/p')
        ;;
    NAME)
        _replicafs_offer < <(timeout 2 "$program" "${state[@]}" status 2>/dev/null |
            sed -n 's/^ *directory: //p')
        ;;
    KEY) help=$("$program" set --help) && _replicafs_offer < <(_replicafs_listed Settings) ;;
    KEY=VALUE...)
        _replicafs_offer < <(_replicafs_listed Settings | sed 's/$/=/')
        compopt -o nospace 2>/dev/null
        ;;
    esac
}

_replicafs() {
    local cur prev words cword split
    _init_completion -s || return
    local program=${words[0]} command="" help state=() given=() position=0 i
    __expand_tilde_by_ref program
    help=$("$program" --help 2>/dev/null) || return

    for ((i = 1; i < cword; i++)); do
        if [[ ${words[i]} == --state=* ]]; then
            state=("${words[i]}")
        elif [[ $(_replicafs_argument "${words[i]}") ]]; then
            [[ ${words[i]} == --state ]] && state=(--state "${words[i + 1]}")
            ((i++))
        elif [[ ${words[i]} == -* ]]; then
            continue
        elif [[ $command ]]; then
            given[position++]=${words[i]}
        else
            command=${words[i]}
            help=$("$program" "$command" --help 2>/dev/null) || return
        fi
    done

    local argument operands
    argument=$(_replicafs_argument "$prev")
    if [[ $argument || $split == true ]]; then
        _replicafs_value "$argument"
    elif [[ $cur != -* && $command ]]; then
        read -ra operands < <(sed -n '1 { s/.*\[OPTION...]//; s/[][]//g; p }' <<<"$help")
        case "$command ${given[1]-} $position" in
        "snapshot delete 2" | "snapshot restore 2" | "snapshot diff "[23]) operands[position]=SNAP ;;
        esac
        [[ ${operands[*]} == *... ]] && ((position >= ${#operands[@]})) && position=-1
        _replicafs_value "${operands[position]-}"
    elif [[ $cur != -* ]]; then
        _replicafs_offer < <(_replicafs_listed Commands)
    fi
    if [[ $cur == -* || ! $cur ]] && [[ ! $argument && $split != true && ! ${COMPREPLY-} ]]; then
        _replicafs_offer < <(_replicafs_listed Options)
    fi
}

complete -F _replicafs replicactl replicad replica-witness replica-ft
