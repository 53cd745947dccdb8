#!/usr/bin/env perl

# The worker's CPU time for a request with a public key's signature, when each viewer has their own
# and they come in random order. It is held against a bare nginx that is sent the same requests.
#
# Signing takes minutes, so the keys and the tokens are kept in target/bench/.

use strict;
use warnings;

use FindBin;
use lib $FindBin::Bin, "$FindBin::Bin/../t/lib";

use File::Copy qw(copy);
use File::Path qw(make_path);
use List::Util qw(max shuffle);

use Cases;
use Pipeline;
use SignedUrls::Nginx;

my @CROWDS = (20_000, 100_000);
my ($GENERATIONS, $ROUNDS_EACH, $REQUESTS) = (3, 10, 1500);
my $KEPT = "$TARGET/bench/crowd";
make_path($KEPT);

sub policy { return "default: { algorithm: $_[0], keys: [{ name: k1, publicKeyFile: $KEPT/$_[1].pem }] }" }

# Each viewer has a segment of their own title: with cookies for its directory, or a token for the file.
sub requests {
    my ($algorithm, $kind) = @_;
    my $t = SignedUrls::Nginx->new->write('policy.yaml' => policy($algorithm, $kind));
    if (!-f "$KEPT/$kind.pem") {
        $t->key_pair($kind => $kind);
        copy($t->dir . "/$kind.$_", $KEPT) or die "$KEPT: $!\n" for qw(key pem);
    }
    my $file = "$KEPT/$algorithm-$kind";
    if (!-s $file) {
        my $urls = join '', map { sprintf "$BASE/videos/2026/title-%06d/seg-00042.ts\n", $_ } 1 .. max @CROWDS;
        my @sign = ($COMMAND, 'sign', '--config', $t->dir . '/policy.yaml', '--expires', $FAR_OFF, '--private-key', "$KEPT/$kind.key");
        # An address makes it a custom policy, as a cookie's is.
        $t->write(links => succeed({ input => $urls }, @sign, $algorithm eq 'cloudfront' ? qw(--client-ip 127.0.0.1) : ()));
        copy($t->dir . '/links', $file) or die "$file: $!\n";
    }
    my $request = sub {
        my ($path, $query) = split /[?]/, shift =~ s/^\Q$BASE//r;
        my @token = $algorithm eq 'cloudfront' ? ($path, cookie => join '; ', map {"CloudFront-$_"} split /&/, $query) : "$path?$query";
        return [@token, host => 'cdn.example.com'];
    };
    return map { $request->($_) } split /\n/, slurp($file);
}

sub resident_mib { return (slurp('/proc/' . $_[0]->pid . '/status') =~ /^VmRSS:\s*(\d+)/m)[0] / 1024 }

print "| Check | Viewers | Microseconds a request | Of the same requests unchecked | MiB more than unchecked |\n| --- | ---: | ---: | ---: | ---: |\n";
for my $algorithm (qw(cloudfront jwt)) {
    for my $kind (qw(RSA EC)) {
        succeed('taskset', '-pc', '0,1', $$);
        my @requests = requests($algorithm, $kind);
        my @texts    = map { Pipeline::text_of(@$_) } @requests;
        succeed('taskset', '-pc', 1, $$);
        my $case  = { module => 1, server => 'signed_urls_config policy.yaml;', files => { 'policy.yaml' => policy($algorithm, $kind) } };
        my @nginx = map { nginx_for($_, wrapper => [qw(taskset -c 0)]) } $case, {};
        my (%times, %ratios, %memory);
        for (1 .. $GENERATIONS) {
            my @clients = map { Pipeline->new($algorithm, $_->start, @{ $requests[0] }) } @nginx;
            my ($target, @rest) = @{ $requests[0] };
            $nginx[0]->request($target =~ s/title/other/r, @rest)->{code} == 403 or die "$algorithm passes a bad request\n";
            for my $crowd (@CROWDS) {
                $_->draw_from([@texts[0 .. $crowd - 1]]) for @clients;
                for (1 .. $ROUNDS_EACH) {
                    my @round;
                    $round[$_] = $clients[$_]->microseconds($REQUESTS) for shuffle 0, 1;
                    push @{ $times{$crowd} },  $round[0];
                    push @{ $ratios{$crowd} }, $round[0] / $round[1];
                }
                $memory{$crowd} = resident_mib($nginx[0]) - resident_mib($nginx[1]);
            }
            @clients = ();
            $_->quit('TERM') for @nginx;
        }
        printf "| %s, %s | %s | %.2f | %.2f | %.0f |\n", $algorithm, $kind eq 'EC' ? 'P-256' : 'RSA-2048', thousands($_),
            median(@{ $times{$_} }), median(@{ $ratios{$_} }), $memory{$_} for @CROWDS;
    }
}
