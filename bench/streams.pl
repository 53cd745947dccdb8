#!/usr/bin/env perl

# The worker's CPU time for a segment under maxStreams and maxClients, while 100,000 viewers play one
# stream each and their requests come in random order. Each case is held against the same policy
# without the limit. It also gives the time for a download under maxUses.

use strict;
use warnings;

use FindBin;
use lib $FindBin::Bin, "$FindBin::Bin/../t/lib";

use List::Util qw(shuffle);

use Cases;
use Pipeline;
use SignedUrls::Leaks;
use SignedUrls::Nginx;
use SignedUrls::Sign;

my $STREAMS = shift // 100_000;
my ($GENERATIONS, $ROUNDS, $REQUESTS) = (3, 15, 1500);
my $HOST = 'cdn.example.com';

# The timeout keeps every stream counting, although a round asks for only some of them.
my $SESSION = "viewer: sub, session: { secret: session-$JWT_SECRET }";
my %LIMITS  = (
    'no limit'                  => '',
    'maxStreams'                => ', maxStreams: 2, idleTimeout: 3600',
    'maxClients'                => ', maxClients: 3',
    'maxStreams and maxClients' => ', maxStreams: 2, maxClients: 3, idleTimeout: 3600',
);
my @COMPARISONS = (['maxStreams', 'no limit'], ['maxClients', 'no limit'], ['maxStreams and maxClients', 'maxClients']);

# /v/gif/ has the cheapest response that nginx can make. /v/file/ sends a file of 1 KiB.
sub nginx_with {
    my ($options) = @_;
    my %files = ('policy.yaml' => "default: { algorithm: jwt, secret: $JWT_SECRET, $options }", 'html/v/file/1.ts' => 'x' x 1024);
    my $case  = { module => 1, files => \%files, http => 'signed_urls_zone 32m state=state;', server => 'signed_urls_config policy.yaml; location /v/file/ { }' };
    return nginx_for($case, wrapper => [qw(taskset -c 0)]);
}

# Returns each nginx's times for each kind of request, from rounds in which they take turns.
sub measure {
    my ($nginx, %requests) = @_;
    my %times;
    for (1 .. $GENERATIONS) {
        $_->write('error.log' => '')->start for values %$nginx;
        for my $kind (sort keys %requests) {
            my @texts   = map { Pipeline::text_of(@$_) } @{ $requests{$kind} };
            my %clients = map { $_ => Pipeline->new($_, $nginx->{$_}, @{ $requests{$kind}[0] })->draw_from(\@texts) } keys %$nginx;
            for (1 .. $ROUNDS) {
                push @{ $times{$kind}{$_} }, $clients{$_}->microseconds($REQUESTS) for shuffle keys %clients;
            }
        }
        $_->quit('TERM') for values %$nginx;
    }
    return %times;
}

sub print_row {
    my ($kind, $times, $case, $base) = @_;
    my $ratio = median(map { $times->{$case}[$_] / $times->{$base}[$_] } 0 .. $#{ $times->{$case} });
    return printf "| %s | %s | %s | %.2f | %.2f | %.3f |\n", $kind, $case, $base, median(@{ $times->{$case} }), median(@{ $times->{$base} }), $ratio;
}

succeed('taskset', '-pc', 1, $$);
my %nginx      = map { $_ => nginx_with($SESSION . $LIMITS{$_}) } keys %LIMITS;
my $connection = $nginx{'no limit'}->start->connect;
my @links      = map { jwt('/v/main.m3u8', sub => "viewer-$_", exp => $FAR_OFF) } 1 .. $STREAMS;
my @cookies    = map { cookie_of($connection->request($_, host => $HOST)) } @links;
$nginx{'no limit'}->quit('TERM');

print "| Response | Limits | Against | Microseconds | Against, microseconds | Ratio |\n| --- | --- | --- | ---: | ---: | ---: |\n";
my %times = measure(\%nginx, map { my $kind = $_; $kind => [map { ["/v/$kind/1.ts", host => $HOST, cookie => $_] } @cookies] } qw(gif file));
for my $kind (qw(gif file)) {
    print_row($kind, $times{$kind}, @$_) for @COMPARISONS;
}

%nginx = ('no limit' => nginx_with('viewer: sub'), maxUses => nginx_with('viewer: sub, maxUses: 1000, resumeWindow: 0'));
%times = measure(\%nginx, file => [map { [s{^/v/main\.m3u8}{/v/file/1.ts}r, host => $HOST] } @links]);
print_row('file', $times{file}, 'maxUses', 'no limit');
