#!/usr/bin/env perl

# The user-space instructions that each check adds to a keep-alive request, by callgrind.
# They guard against regressions: the run fails if a ratio reaches its limit.
# Arguments select cases by name. Profiles are left in target/bench/.

use strict;
use warnings;

use FindBin;
use lib $FindBin::Bin, "$FindBin::Bin/../t/lib";

use File::Path qw(make_path);

use Cases;
use SignedUrls::Nginx;

my $REQUESTS = 2000;
make_path("$TARGET/bench");

# Two runs that differ only in the number of requests, so that starting and warming up cancel out.
sub cost {
    my ($case, @request) = @_;
    my $profile = "$TARGET/bench/" . ($case->{name} // 'bare') =~ s/\W+/-/gr;
    my $t       = nginx_for($case, wrapper => [qw(valgrind -q --tool=callgrind --toggle-collect=ngx_process_events_and_timers), "--callgrind-out-file=$profile"]);
    my @totals;
    for my $count (100, 100 + $REQUESTS) {
        $t->start;
        @request = proves_itself($case, $t) if $case->{name};
        my $connection = $t->connect;
        $connection->request(@request)->{code} == 200 or die "a request was refused\n" for 1 .. $count;
        $t->quit;
        push @totals, slurp($profile) =~ /^totals: (\d+)/m;
    }
    return (($totals[1] - $totals[0]) / $REQUESTS, @request);
}

my %adds;
print "| Check | The same request, unchecked | The check adds |\n| --- | ---: | ---: |\n";
for my $case (grep { $_->{name} !~ /^unchecked/ } selected(@ARGV)) {
    my ($checked, @request) = cost($case);
    my ($bare) = cost({}, @request);
    $adds{ $case->{name} } = $checked - $bare;
    printf "| %s | %s | %s |\n", $case->{name}, thousands($bare), thousands($checked - $bare);
}

my @regressions;
print "\n| Ratio | Measured | Must stay under |\n| --- | ---: | ---: |\n";
for (
    ['cdn77 QUERY',               $PEERS[0]{name}, 1.35],
    ['cloudflare',                $PEERS[1]{name}, 0.26],
    ['cdn77 QUERY, 10,000 rules', 'cdn77 QUERY',   1.15],
) {
    my ($ours, $other, $limit) = @$_;
    next if !$adds{$ours} || !$adds{$other};
    my $ratio = $adds{$ours} / $adds{$other};
    printf "| %s / %s | %.3f | %.2f |\n", $ours, $other, $ratio, $limit;
    push @regressions, "$ours / $other is not under $limit\n" if $ratio >= $limit;
}

die join '', @regressions if @regressions;
