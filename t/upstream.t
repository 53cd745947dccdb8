#!/usr/bin/env perl

# After a valid token, upstream gets what a server with no policy sends for the clean URL.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use FCGI;
use POSIX ();
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->write('query.yaml' => <<'END', 'path.yaml' => <<'END');
default: { algorithm: cloudflare, secret: right-secret }
END
default: { algorithm: cdn77, type: PATH, secret: right-secret }
END
my $origin    = 'http://127.0.0.1:%%PORT_origin%%';
my %locations = (
    bare      => "proxy_pass $origin;",
    uri       => "proxy_pass $origin/up/;",
    variable  => "proxy_pass $origin\$request_uri;",
    host      => "set \$to 127.0.0.1:%%PORT_origin%%; proxy_pass http://\$to;",
    args      => "proxy_pass $origin/up\$is_args\$args;",
    read      => "set \$early \"\$request_uri \$args\"; proxy_pass $origin\$request_uri;",
    rewritten => "rewrite ^/rewritten(/.*) /new\$1 break; proxy_pass $origin;",
    added     => "rewrite ^ /new?k=v break; proxy_pass $origin;",
    dropped   => "rewrite ^ /new?k=v? break; proxy_pass $origin;",
    set       => "set \$args z=1&\$args; proxy_pass $origin;",
    last      => 'rewrite ^/last(/.*) /bare$1 last;',
    named     => 'try_files /absent @origin;',
    tried     => 'try_files /absent /bare/index?$args;',
    errored   => 'error_page 404 = @origin; log_not_found off;',
    fastcgi   => 'fastcgi_pass unix:%%DIR%%/fcgi; fastcgi_param SEEN "$request_uri $document_uri $query_string $is_args $arg_mac";',
);
my $body = join "\n", "location \@origin { proxy_pass $origin; }", map {"location /$_/ { $locations{$_} }"} keys %locations;
$t->start(join "\n", map {
    my $slashes = $_;
    map { "server { listen 127.0.0.1:%%PORT_$_$slashes%%; merge_slashes $slashes; " . ($_ eq 'plain' ? '' : "signed_urls_config $_.yaml;") . "$body }" } qw(plain query path)
} qw(on off));

my $socket = FCGI::OpenSocket($t->dir . '/fcgi', 5);
my $app    = fork // die "fork: $!";
if (!$app) {
    alarm 900;
    my $request = FCGI::Request(\*STDIN, \*STDOUT, \*STDERR, \my %env, $socket);
    print "\r\n$env{SEEN}" while $request->Accept >= 0;
    POSIX::_exit(0);
}
END { kill KILL => $app if $app }

for my $location (sort keys %locations) {
    my (@got, @wanted);
    for my $slashes (qw(on off)) {
        for my $path (map {"/$location/$_"} 'a', 'a%20b+c', '%E4%b8%ad%FF', 'a%2Fb%3F%25', 'a//b', "\xe4\xb8\xad", 'd/') {
            for my $query ('', 'x=1', 'x=%2f+&&y') {
                # Here the clean URL leaves a final "&", which goes with the token.
                next if $location eq 'set' && !$query;
                my $clean = $t->body($path . ($query && "?$query"), port => "plain$slashes");
                my $token = cloudflare(path => $path) =~ s/.*\?//r;
                push @got, map { $t->body($_->[1], port => "$_->[0]$slashes") } [path => cdn77_path(path => $path) . ($query && "?$query")],
                    [query => "$path?$token" . ($query && "&$query")], [query => "$path?" . ($query && "$query&") . $token];
                push @wanted, ($clean =~ /^status/ ? 'an answer from upstream' : $clean) x 3;
            }
        }
    }
    is_deeply \@got, \@wanted, "$location: $locations{$location}";
}

$t->stop;
done_testing;
