#!/usr/bin/env perl

# Requests a second under wrk on loopback: one worker on one core, wrk on another.

use strict;
use warnings;

use FindBin;
use lib $FindBin::Bin, "$FindBin::Bin/../t/lib";

use List::Util qw(max min shuffle);

use Cases;
use SignedUrls::Nginx;

my ($ROUNDS, $SECONDS) = (21, 1);

my $secure_link = $PEERS[0];
my @cases = ($UNCHECKED, @PEERS,
    grep { $_->{name} =~ /^(?:cdn77 QUERY|cloudflare|edgecdnx cookie|cloudfront cookie, repeated)$/ } @OURS);
for my $case (@cases) {
    my $t = nginx_for($case, wrapper => [qw(taskset -c 0)])->start;
    my ($target, %request) = proves_itself($case, $t);
    $case->{wrk} = ['-H', "Host: $request{host}", ($request{cookie} ? ('-H', "Cookie: $request{cookie}") : ()), $t->base . $target];
}

# The machine's speed drifts, so each round has every case, in a new order.
for (1 .. $ROUNDS) {
    for my $case (shuffle @cases) {
        my $said = succeed(qw(taskset -c 1 wrk -t 1 -c 64 -d), $SECONDS, @{ $case->{wrk} });
        die "$case->{name}:\n$said" if $said =~ /Non-2xx|Socket errors/;
        push @{ $case->{rates} }, $said =~ m{^Requests/sec: +([\d.]+)}m;
    }
}

print "| Check | Requests a second, median | Lowest to highest | Of secure_link in the same round, median | Middle half |\n";
print "| --- | ---: | ---: | ---: | ---: |\n";
for my $case (@cases) {
    my @rates  = @{ $case->{rates} };
    my @ratios = sort { $a <=> $b } map { $rates[$_] / $secure_link->{rates}[$_] } 0 .. $#rates;
    printf "| %s | %s | %s to %s | %.2f | %.2f to %.2f |\n", $case->{name}, (map { thousands($_) } median(@rates), min(@rates), max(@rates)),
        median(@ratios), @ratios[$#ratios / 4, $#ratios * 3 / 4];
}
