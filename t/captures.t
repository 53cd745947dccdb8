#!/usr/bin/env perl

# The module reads variables that come from a regex map. That must not change the captures of the location.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::SHA qw(hmac_sha256 hmac_sha256_hex sha256);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $SECRET  = 'the-right-secret-of-32-bytes-long';
my $expires = time + 600;

sub custom_policy {
    my ($template) = @_;
    return "default: { algorithm: custom, hash: hmac-sha256, secret: $SECRET, signature: \$arg_sig, expires: \$arg_e, template: '$template|\$arg_e' }";
}

sub custom_link { my ($path, $message) = @_; return "$path?e=$expires&sig=" . hmac_sha256_hex("$message|$expires", $SECRET) }
sub bunny_link  { my ($path, $params)  = @_; return "$path?token=" . unpadded(sha256("$SECRET$path$expires$params")) . "&$params&expires=$expires" }

sub jwt_link {
    my ($path) = @_;
    my $signed = join '.', map { unpadded($_) } '{"alg":"HS256"}', qq({"exp":$expires,"path":"$path","site":"ours"});
    return "$path?token=$signed." . unpadded(hmac_sha256($signed, $SECRET));
}

# Each way in which the module comes to read a map: its policy, its directives, and a link for a path.
my %readers = (
    template => [custom_policy('$uri|$site'), '', sub { custom_link($_[0], "$_[0]|ours") }],
    volatile => [custom_policy('$uri|$volatile_site'), '', sub { custom_link($_[0], "$_[0]|ours") }],
    nested   => [custom_policy('$uri|$nested_site'), '', sub { custom_link($_[0], "$_[0]|ours") }],
    claims   => ["default: { algorithm: jwt, secret: $SECRET, claims: { site: \$site } }", '', \&jwt_link],
    base_url => [
        "default: { algorithm: edgecdnx, keys: [{ name: k1, secret: $SECRET }] }",
        'signed_urls_base_url https://$site.test;',
        sub { edgecdnx(base => 'https://ours.test', path => $_[0], secret => $SECRET) }
    ],
    country => ["default: { algorithm: bunny, secret: $SECRET }", 'signed_urls_country $country;', sub { bunny_link($_[0], 'token_countries=DE') }],
    rate    => ["default: { algorithm: bunny, secret: $SECRET }", 'limit_rate $rate;',             sub { bunny_link($_[0], 'limit=1000') }],
);

# The harness's own headers would read the module's variables.
my $t = SignedUrls::Nginx->new(plain => 1)->serve(qw(/a.txt /b.txt))->write(
    (map { ("$_.yaml" => $readers{$_}[0]) } keys %readers),
    'capture.yaml' => custom_policy('$site|$file'),
    'parts.yaml'   => custom_policy('$is_parsed|$wanted'),
    'number.yaml'  => custom_policy('$site|$first_capture'),
    'secret.txt'   => 'not for clients',
);
my $referer = '~^https://(?<file>.+)\.example\.com/';
$t->start(join "\n", <<"END", map { <<"END" } sort keys %readers);
map \$http_referer \$site { $referer ours; }
map \$http_referer \$volatile_site { volatile; $referer ours; }
map \$site \$nested_site { ~^(o)(urs)\$ \$1\$2; }
map \$http_referer \$country { $referer DE; }
map \$http_referer \$rate { $referer 2m; }
map \$request_uri \$is_parsed { ~^/parts/(?<wanted>[^?]+) yes; }
map \$http_referer \$first_capture { ~^(never)\$ no; default \$1; }
server {
    listen 127.0.0.1:%%PORT%%;
    server_name others;
    location ~ ^/capture/(?<file>.+)\$ { signed_urls_config capture.yaml; alias %%DIR%%/html/\$file; }
    location ~ ^/number/(.+)\$ { signed_urls_config number.yaml; alias %%DIR%%/html/\$1; }
    location /parts/ { signed_urls_config parts.yaml; try_files /\$wanted =404; }
}
END
server {
    listen 127.0.0.1:%%PORT%%;
    server_name $_;
    signed_urls_config $_.yaml;
    $readers{$_}[1]
    location ~ ^/numbered/(.+)\$ { alias %%DIR%%/html/\$1; }
    location ~ ^/named/(?<file>.+)\$ { alias %%DIR%%/html/\$file; }
    location ~ ^/monitor/(.+)\$ { signed_urls monitor; alias %%DIR%%/html/\$1; }
    location /set/ { set \$file a.txt; try_files /\$file =404; }
    location ~ ^/return/(?<file>.+)\$ { return 200 "\$1 \$file \$signed_urls_status \$1 \$file"; }
    location /none/ { try_files /a.txt\$1 =404; }
}
END

sub fetch {
    my ($host, $target, $capture) = @_;
    return $t->body($target, host => $host, headers => ["Referer: https://$capture.example.com/"]);
}

for my $host (sort keys %readers) {
    my $link = $readers{$host}[2];
    is fetch($host, $link->("/$_/a.txt"), '../secret.txt'), '/a.txt', "$host: the file of /$_/ is the one that was asked for" for qw(numbered named set none);
    is fetch($host, '/monitor/a.txt?e=1900000000&sig=' . 'ab' x 32, '../secret.txt'), '/a.txt', "$host: also with a forged link under monitor";
    is fetch($host, $link->('/return/a'), 'x' x 4000), 'a a valid a a', "$host: the captures stay the same in the middle of a string";
}

is fetch(others => custom_link('/capture/a.txt', 'ours|a.txt'), 'www'),   '/a.txt',     "a template gets the location's named capture";
is fetch(others => custom_link('/capture/b.txt', 'ours|a.txt'), 'a.txt'), 'status 403', "and never the map's, which would sign one file and serve another";
is fetch(others => custom_link('/number/a.txt', 'ours|a.txt'), 'www'),    '/a.txt',     "a map can read the location's numbered capture";
is fetch(others => custom_link('/parts/b.txt', 'yes|b.txt'), 'www'),      '/b.txt',     'a named capture that only a map sets is there for the template and for nginx';

$t->stop;
done_testing;
