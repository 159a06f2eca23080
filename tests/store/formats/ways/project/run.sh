awk '{ printf "%.17g %.17g\n", $1 + $2, $1 - $2 }' in.txt > out.txt
